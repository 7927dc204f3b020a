"""Commits that reach each result and each refusal of the council."""

from msgspec import msgpack
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.attest.policy import SOFTWARE, Build, Policy
from fides_bft.base import codec
from fides_bft.kv.commands import Increment
from fides_bft.membership.config_change import Change
from fides_bft.membership.seeding import Contribution
from fides_bft.wire.governance import Approve, Show, Withdraw
from fides_bft.wire.requests import Kind
from tests.released.recording.script import client, signer

SGX = Build("sgx", "1" * 64)
WIDER = Policy((*SOFTWARE.allow, SGX))


def listing(*names):
    return Change(add_clients=tuple(map(client, names)))


def removing(*names):
    return Change(tuple(signer(name).key for name in names))


def adding(*members, address="host:1", remove=()):
    return Change(removing(*remove).remove, members, tuple((m.name, address) for m in members))


def council(s):
    change = listing("new")
    approval = Approve(change, SOFTWARE)
    _, fields, policy, _ = msgpack.decode(codec.encode(approval))
    s.council("an empty agenda", "read", Show())
    for by in ("m0", "read"):
        for title, command in {
            "no bytes": b"",
            "no MessagePack": b"\xc1",
            "an unknown command": ["Unheard", 2],
            "a command Upgrade": ["Upgrade", 2],
            "a field too many": ["Show", None, 2],
            "a change of protocol": ["Approve", {"protocol": 2}, policy, b""],
            "one to protocol 1": ["Approve", fields | {"protocol": 1}, policy, b""],
            "one to no protocol": ["Approve", fields | {"protocol": None}, policy, b""],
            "one to protocol 0": ["Approve", fields | {"protocol": 0}, policy, b""],
            "an approval with a field too many": ["Approve", fields, policy, b"", 0],
        }.items():
            s.council(f"{title}, from {by}", by, command)
    s.approve("a client approves", change, "admin")
    s.approve("a stranger approves", change, "stranger")
    s.council("another policy", "m0", Approve(change, WIDER))
    s.approve("too large a change", listing(*(f"c{n}" for n in range(400))))
    s.approve("too many cards", change, cards=bytes(limits.CARDS_BYTES + 1))
    s.approve("cards with a readmission", Change.readmitting(s.member("m2", 1)), cards=b"x")
    s.council("seconding nothing", "m0", s.seconding(change, "m0"))
    first = s.council("only the first command", "m0", replace(approval, cards=b"cards"), Show())
    s.commit("that request again", first, is_repeat=True)
    s.council("that approval again, without its default", "m0", ["Approve", fields, policy])
    s.council("the cards", "read", Show(change.id))
    s.council("seconding too soon", "m0", s.seconding(change, "m0"))
    s.council("withdrawing another's", "m1", Withdraw(change.id))
    s.council("withdrawing nothing", "m0", Withdraw(bytes(32)))
    s.approve("a quorum", change, "m1")
    s.council("another epoch", "m0", replace(s.seconding(change, "m0"), epoch=1))
    s.council("another's seed", "m2", s.seconding(change, "m0"))
    s.council("no second try", "m2", s.seconding(change, "m2"))
    s.council("a second", "m0", s.seconding(change, "m0"))
    s.council("that second again", "m0", s.seconding(change, "m0"))
    s.council(
        "a seed of the wrong kind", "m1", replace(s.seconding(change, "m1"), seed=Contribution())
    )
    s.council("one withdraws", "m1", Withdraw(change.id))
    s.council("the last withdraws", "m0", Withdraw(change.id))
    for number in range(limits.APPROVALS + 1):
        s.approve("one more pending change", listing(f"c{number}"))
    for life in (1, 2):
        s.approve("a readmission displaces the last", Change.readmitting(s.member("m2", life)))
    s.approve("a removal", removing("m2"), "m1", "m2")
    s.council("the one to go seconds", "m2", s.seconding(removing("m2"), "m2"))


def misfits(s):
    new, again = s.member("m3"), s.member("m2", 1)
    for title, change in {
        "nothing": Change(),
        "the same policy": Change(policy=SOFTWARE),
        "the same enclave": Change.readmitting(s.member("m2")),
        "removing a stranger": removing("stranger"),
        "removing all": removing("m0", "m1", "m2"),
        "replacing all": adding(new, remove=("m0", "m1", "m2")),
        "readmitting a client": Change.readmitting(s.member("read")),
        "readmitting by another name": Change.readmitting(replace(again, name="other")),
        "no address": Change(add=(new,)),
        "an address for nobody": Change(addresses=(("m3", "host:1"),)),
        "a bad address": adding(new, address="it's\n\xe9"),
        "a bad port": adding(new, address="host:65536"),
        "a padded address": adding(new, address=" host:1\xa0"),
        "a name twice": adding(replace(new, name="read")),
        "a key twice": Change(add_clients=(replace(client("read"), name="other"),)),
        "an enclave twice": adding(replace(new, enclave_key=s.member("m0").enclave_key)),
        "an enclave outside the policy": adding(replace(new, platform="sgx")),
        "a policy without the members": Change(policy=Policy((SGX,))),
        "two members at one address": adding(new, s.member("m4")),
    }.items():
        s.approve(title, change)


def epochs(s):
    write = s.apply("a write", Increment(b"n", 1))
    s.approve("this one waits", listing("patient"), "m2")
    s.approve("this one will not fit", removing("read"), "m2")
    s.approve("this one will lapse", Change.readmitting(s.member("m1", 1)), "m2")
    s.enact(
        "a client goes", Change((signer("read").key,), add_clients=(client("new"),)), "m0", "m1"
    )
    s.council("what was carried over", "new", Show())
    s.commit("the write again", write, is_repeat=True)
    s.query("the client that went", b"")
    s.enact("a readmission", Change.readmitting(s.member("m2", 1)), "m0", "m1")
    s.enact("a replacement", adding(s.member("m3"), remove=["m2"]), "m0", "m1")
    s.approve("this one will go with the policy", listing("unlucky"), "m3")
    change = Change(policy=WIDER)
    s.approve("a policy", change, "m0", "m3")
    seconds = [s.request(by, Kind.COUNCIL, s.seconding(change, by)) for by in ("m0", "m1", "m3")]
    s.commit(
        "it closes amid a commit", *seconds, s.request("write", Kind.APPLY, Increment(b"n", 1))
    )
    s.council("nothing was carried over", "new", Show())


def sizes(s):
    s.approve("too few for the spare enclave", removing("m4"))
    s.approve("too many clients", listing("new"))


def threshold(s):
    s.approve("too few members", removing("m3"))
    s.approve("a policy without enclaves", Change(policy=WIDER))
    newcomers = [s.member(f"m{seat}") for seat in (4, 5, 6)]
    s.approve("too few stay", adding(*newcomers, remove=("m1", "m2", "m3")))
    s.enact("the key is kept", listing("new"), "m0", "m1", "m2")
    s.enact("a new key", adding(newcomers[0]), "m0", "m1", "m2", "m3")
