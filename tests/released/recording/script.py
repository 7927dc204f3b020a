"""Writes a scenario's commits, and runs them as it goes, since some depend on the epoch."""

from contextlib import ExitStack
from hashlib import sha256
from itertools import count

from msgspec.structs import replace

from fides_bft.base import codec, crypto
from fides_bft.enclave.core import Enclave, Keys
from fides_bft.membership import seeding
from fides_bft.membership.epoch import Epoch, GenesisParams, ListedClient, Member
from fides_bft.wire.governance import Approve, ReadyVote
from fides_bft.wire.requests import Kind, Request
from tests.released import replay

_START_MS = 1_800_000_000_000


def _secret(*words):
    return sha256(repr(words).encode()).digest()


def signer(name):
    return crypto.Signer(_secret(name))


def enclave(name, life=0):
    keys = Keys(_secret(name, life, "sign"), _secret(name, life, "box"), signer(name).key, True)
    draws = count()
    return Enclave(keys, lambda _: _secret(name, next(draws)), None)


def client(name, role="read"):
    return ListedClient(name, signer(name).key, role)


class Script(ExitStack):
    """The members are m0, m1 and so on. Each client is named after its role."""

    def __init__(self, app="memory", trusted="mc,rac,rng", size=3, spare=0, **limits):
        super().__init__()
        store = "disk" if app == "disk" else "memory"
        self.charter = GenesisParams(
            "kv", store, "pipelined", trusted, "sealed", 16, 65536, None, spare
        )
        members = tuple(self.member(f"m{index}") for index in range(size))
        clients = tuple(client(role, role) for role in ("read", "write", "admin"))
        epoch = codec.encode(Epoch(self.charter, members, clients, ()))
        self.scenario = {"app": app, "limits": limits, "epoch": epoch, "commits": []}
        self._adapter = self.enter_context(replay.started(self.scenario))
        self._numbers = count()

    @property
    def epoch(self):
        return self._adapter.epoch

    @property
    def position(self):
        return len(self.scenario["commits"])

    def member(self, name, life=0):
        identity, coin_key = (
            enclave(name, life).identity,
            seeding.coin_key(self.charter, signer(name)),
        )
        keys = identity.owner, identity.signing_key, identity.box_key
        return Member(name, *keys, "software", coin_key=coin_key)

    def request(self, by, kind, *commands, **fields):
        """A command that is not bytes is encoded."""
        listed = [each if isinstance(each, bytes) else codec.encode(each) for each in commands]
        head = signer(by).key, b"s" * 16, next(self._numbers), self.position
        request = replace(Request(*head, kind, codec.encode(listed), b""), **fields)
        signature = fields.get("signature") or signer(by).sign(
            request.statement(self.epoch.cluster)
        )
        return codec.encode(replace(request, signature=signature))

    def commit(self, title, *entries, is_repeat=False, clocks_ms=None):
        """One vertex holds the entries. Members take turns, unless `clocks_ms` names several."""
        round = self.position + 1
        clocks_ms = clocks_ms or {round % len(self.epoch.members): _START_MS + 1000 * round}
        vertices = [[round, source, time_ms, []] for source, time_ms in clocks_ms.items()]
        vertices[-1][-1] = entries
        self.scenario["commits"].append([title, is_repeat, vertices])
        self._adapter.execute(vertices)
        self._adapter.open_next_epoch()

    def apply(self, title, *commands):
        self.commit(title, entry := self.request("write", Kind.APPLY, *commands))
        return entry

    def query(self, title, *commands):
        self.commit(title, entry := self.request("read", Kind.QUERY, *commands))
        return entry

    def governance(self, title, by, *commands):
        self.commit(title, entry := self.request(by, Kind.GOVERNANCE, *commands))
        return entry

    def approve(self, title, change, *members, cards=b""):
        approval = Approve(change, self.epoch.policy, cards)
        self.commit(
            title, *(self.request(by, Kind.GOVERNANCE, approval) for by in members or ["m0"])
        )

    def voting_ready(self, change, name):
        seed = change.seeding(self.epoch).make(signer(name), enclave(name).answer)
        return ReadyVote(self.epoch.number, change.id, seed)

    def enact(self, title, change, *members):
        self.approve(f"{title}: approved", change, *members)
        number = self.epoch.number
        for name in members:
            self.governance(f"{title}: {name} seconds", name, self.voting_ready(change, name))
        assert self.epoch.number == number + 1, title
