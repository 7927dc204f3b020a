"""Commits that reach each result and each refusal of governance."""

from msgspec import msgpack
from msgspec.structs import replace

from fides_bft import limits
from fides_bft.attest.policy import SOFTWARE, Build, Policy
from fides_bft.base import codec
from fides_bft.kv.commands import Increment
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.seeding import Contribution
from fides_bft.wire.governance import Approve, Show, Withdraw
from fides_bft.wire.requests import Kind
from tests.released.recording.script import client, signer

SGX = Build("sgx", "1" * 64)
WIDER = Policy((*SOFTWARE.allow, SGX))


def listing(*names):
    return ConfigChange(add_clients=tuple(map(client, names)))


def removing(*names):
    return ConfigChange(tuple(signer(name).key for name in names))


def adding(*members, address="host:1", remove=()):
    return ConfigChange(
        removing(*remove).remove, members, tuple((m.name, address) for m in members)
    )


def governance(s):
    change = listing("new")
    approval = Approve(change, SOFTWARE)
    _, fields, policy, _ = msgpack.decode(codec.encode(approval))
    s.governance("an empty agenda", "read", Show())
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
            s.governance(f"{title}, from {by}", by, command)
    s.approve("a client approves", change, "admin")
    s.approve("a stranger approves", change, "stranger")
    s.governance("another policy", "m0", Approve(change, WIDER))
    s.approve("too large a change", listing(*(f"c{n}" for n in range(400))))
    s.approve("too many cards", change, cards=bytes(limits.CARDS_BYTES + 1))
    s.approve("cards with a readmission", ConfigChange.readmitting(s.member("m2", 1)), cards=b"x")
    s.governance("seconding nothing", "m0", s.voting_ready(change, "m0"))
    first = s.governance("only the first command", "m0", replace(approval, cards=b"cards"), Show())
    s.commit("that request again", first, is_repeat=True)
    s.governance("that approval again, without its default", "m0", ["Approve", fields, policy])
    s.governance("the cards", "read", Show(change.id))
    s.governance("seconding too soon", "m0", s.voting_ready(change, "m0"))
    s.governance("withdrawing another's", "m1", Withdraw(change.id))
    s.governance("withdrawing nothing", "m0", Withdraw(bytes(32)))
    s.approve("a quorum", change, "m1")
    s.governance("another epoch", "m0", replace(s.voting_ready(change, "m0"), epoch=1))
    s.governance("another's seed", "m2", s.voting_ready(change, "m0"))
    s.governance("no second try", "m2", s.voting_ready(change, "m2"))
    s.governance("a second", "m0", s.voting_ready(change, "m0"))
    s.governance("that second again", "m0", s.voting_ready(change, "m0"))
    s.governance(
        "a seed of the wrong kind", "m1", replace(s.voting_ready(change, "m1"), seed=Contribution())
    )
    s.governance("one withdraws", "m1", Withdraw(change.id))
    s.governance("the last withdraws", "m0", Withdraw(change.id))
    for number in range(limits.APPROVALS + 1):
        s.approve("one more pending change", listing(f"c{number}"))
    for life in (1, 2):
        s.approve(
            "a readmission displaces the last", ConfigChange.readmitting(s.member("m2", life))
        )
    s.approve("a removal", removing("m2"), "m1", "m2")
    s.governance("the one to go seconds", "m2", s.voting_ready(removing("m2"), "m2"))


def misfits(s):
    new, again = s.member("m3"), s.member("m2", 1)
    for title, change in {
        "nothing": ConfigChange(),
        "the same policy": ConfigChange(policy=SOFTWARE),
        "the same enclave": ConfigChange.readmitting(s.member("m2")),
        "removing a stranger": removing("stranger"),
        "removing all": removing("m0", "m1", "m2"),
        "replacing all": adding(new, remove=("m0", "m1", "m2")),
        "readmitting a client": ConfigChange.readmitting(s.member("read")),
        "readmitting by another name": ConfigChange.readmitting(replace(again, name="other")),
        "no address": ConfigChange(add=(new,)),
        "an address for nobody": ConfigChange(addresses=(("m3", "host:1"),)),
        "a bad address": adding(new, address="it's\n\xe9"),
        "a bad port": adding(new, address="host:65536"),
        "a padded address": adding(new, address=" host:1\xa0"),
        "a name twice": adding(replace(new, name="read")),
        "a key twice": ConfigChange(add_clients=(replace(client("read"), name="other"),)),
        "an enclave twice": adding(replace(new, enclave_key=s.member("m0").enclave_key)),
        "an enclave outside the policy": adding(replace(new, platform="sgx")),
        "a policy without the members": ConfigChange(policy=Policy((SGX,))),
        "two members at one address": adding(new, s.member("m4")),
    }.items():
        s.approve(title, change)


def epochs(s):
    write = s.apply("a write", Increment(b"n", 1))
    s.approve("this one waits", listing("patient"), "m2")
    s.approve("this one will not fit", removing("read"), "m2")
    s.approve("this one will lapse", ConfigChange.readmitting(s.member("m1", 1)), "m2")
    s.enact(
        "a client goes",
        ConfigChange((signer("read").key,), add_clients=(client("new"),)),
        "m0",
        "m1",
    )
    s.governance("what was carried over", "new", Show())
    s.commit("the write again", write, is_repeat=True)
    s.query("the client that went", b"")
    s.enact("a readmission", ConfigChange.readmitting(s.member("m2", 1)), "m0", "m1")
    s.enact("a replacement", adding(s.member("m3"), remove=["m2"]), "m0", "m1")
    s.approve("this one will go with the policy", listing("unlucky"), "m3")
    change = ConfigChange(policy=WIDER)
    s.approve("a policy", change, "m0", "m3")
    ready = [
        s.request(by, Kind.GOVERNANCE, s.voting_ready(change, by)) for by in ("m0", "m1", "m3")
    ]
    s.commit("it closes amid a commit", *ready, s.request("write", Kind.APPLY, Increment(b"n", 1)))
    s.governance("nothing was carried over", "new", Show())


def sizes(s):
    s.approve("too few for the spare enclave", removing("m4"))
    s.approve("too many clients", listing("new"))


def threshold(s):
    s.approve("too few members", removing("m3"))
    s.approve("a policy without enclaves", ConfigChange(policy=WIDER))
    newcomers = [s.member(f"m{index}") for index in (4, 5, 6)]
    s.approve("too few stay", adding(*newcomers, remove=("m1", "m2", "m3")))
    s.enact("the key is kept", listing("new"), "m0", "m1", "m2")
    s.enact("a new key", adding(newcomers[0]), "m0", "m1", "m2", "m3")
