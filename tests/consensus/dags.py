"""A text notation for DAGs, and a replica that is fed one.

Each line is a round. `b:ab` is member b's vertex, with strong edges to a and b in the round before.
`+1c` adds a weak edge to c's vertex of round 1, and `*` a payload. Real enclaves sign them all.

    1  a     b     c
    2  a:ab  b:ab
    3  a:ab+1c*
"""

import re

from msgspec.structs import replace

from fides_bft.consensus.certified import CertifiedConsensus, acknowledgement
from fides_bft.consensus.coin import coin_message
from fides_bft.consensus.core import Start
from fides_bft.consensus.messages import Status
from fides_bft.consensus.registry import protocol_for
from fides_bft.consensus.vertex import Acks, Body, Vertex
from fides_bft.enclave.calls import SignVertex
from fides_bft.enclave.committee import COIN_DEPTH
from fides_bft.enclave.core import Enclave
from fides_bft.membership import threshold
from fides_bft.replica.null_enclave import NullEnclave
from fides_bft.sim.cluster import found
from fides_bft.sim.scenario import Scenario

NAMES = "abcdefghijk"
_VERTEX = re.compile(r"([a-k])(?::([a-k]+))?((?:\+[0-9]+[a-k])*)(\*?)")


def name(vertex):
    return f"{vertex.header.round}{NAMES[vertex.header.source]}"


def names(commit):
    return " ".join(map(name, commit.vertices))


def full_rounds(first, last, members="abc"):
    """Rounds in which everyone cites everyone."""
    return "".join(
        f"\n{round} " + " ".join(m if round == 1 else f"{m}:{members}" for m in members)
        for round in range(first, last + 1)
    )


class Signed:
    """The vertices of a written-out DAG, by name."""

    def __init__(self, text="", size=3, **set_up):
        """`set_up` may give a `Scenario`'s `trusted` and `ordering`."""
        self.cluster = found(Scenario(replicas=size, **set_up))
        self.committee = self.cluster.genesis.committee
        self.enclaves = [self.restarted(member) for member in range(size)]
        self.vertices = {}
        self.extend(text)

    def __getitem__(self, vertex_name):
        return self.vertices[vertex_name]

    def __iter__(self):
        return iter(self.vertices.values())

    def restarted(self, member):
        """This member's enclave, with its counter at zero."""
        keys = self.cluster.enclaves[member].keys
        enclave = Enclave(keys, self.cluster.world.random.randbytes, None)
        if self.committee.trusted == "none":
            enclave = NullEnclave(self.cluster.identities[member])
        enclave.answer(self.cluster.genesis.entry_for(keys.owner))
        return enclave

    def extend(self, text):
        for line in filter(str.strip, text.splitlines()):
            round, *words = line.split()
            for word in words:
                source, parents, weak, loaded = _VERTEX.fullmatch(word).groups("")
                edges = tuple((int(e[:-1]), NAMES.index(e[-1])) for e in weak.split("+")[1:])
                body = Body(0, edges, (f"{round}{source}".encode(),) if loaded else ())
                self.vertices[round + source] = self.sign(int(round), source, parents, body)

    def sign(self, round, source, parents, body, enclave=None):
        """With whatever stands in for the components that are not trusted."""
        cluster, committee, quorum = self.cluster, self.committee, self.quorum(round - 1, parents)
        enclave = enclave or self.enclaves[NAMES.index(source)]
        if not committee.trusts("rac") and not body.parents:
            body = replace(body, parents=tuple(map(committee.digest, quorum)))
        if (
            not committee.trusts("rng")
            and cluster.rule.reveals_coin_in(round)
            and not body.extension
        ):
            secret = cluster.identities[NAMES.index(source)].secret
            body = replace(body, extension=threshold.share(secret, coin_message(committee, round)))
        vertex = Vertex(enclave.answer(SignVertex(round - 1, quorum, body.digest())).header, body)
        is_certified = issubclass(cluster.protocol.consensus, CertifiedConsensus)
        return self.certified(vertex, range(committee.quorum)) if is_certified else vertex

    def certified(self, vertex, members):
        statement = acknowledgement(self.committee.digest(vertex.header))
        signers = [self.cluster.identities[member] for member in members]
        signatures = {signer.key: signer.sign(statement) for signer in signers}
        return replace(vertex, acks=Acks(*self.cluster.genesis.tally(signatures)))

    def quorum(self, round, sources):
        return tuple(self[f"{round}{source}"].header for source in sorted(sources))


class Watcher:
    """The protocol core as member a, with a coin that falls as it is told to, as soon as any
    enclave could open it.

    It does not propose unless `join` is called.
    """

    def __init__(self, signed, coins=None, rule="waves", horizon=64, watermark=10**6):
        cluster, start = signed.cluster, Start(signed=watermark)
        consensus, self.rule, *_ = protocol_for(rule, cluster.charter.trusted)
        self.core = consensus(cluster.genesis, cluster.identities[0], self.rule, start)
        self.core.dag.horizon = horizon
        self.core.coin.revealed_in = self.revealed_in
        self.enclave = signed.restarted(0)
        self.coins = coins or {}
        self.now_s = 0.0
        self.commits, self.sends, self.records = [], [], []

    def revealed_in(self, round):
        """`coins` is by the round of the slot."""
        depth = getattr(self.rule, "coin_depth", COIN_DEPTH)
        is_open = self.core.dag.quorum_round >= round - 1
        return NAMES.index(self.coins.get(round - 1 - depth, "a")) if is_open else None

    def begin(self):
        self.core.attach_enclave(None, is_sealed=True)
        self.core.amnesia.begin(self.now_s)
        return self

    def join(self):
        self.begin()
        for peer in range(1, self.core.dag.committee.size):
            self.feed([Status(0, 0, b"", 0, None, 0)], peer)
        return self

    def feed(self, messages, peer=1):
        for message in messages:
            self.core.receive(peer, message, self.now_s)
            self.poll()
        return self

    def poll(self, after_s=0.0):
        self.now_s += after_s
        while True:
            batch = self.core.poll(self.now_s, 0)
            self.commits += batch.commits
            self.sends += batch.sends
            self.records += batch.records
            if batch.to_sign is None:
                return self
            self.core.on_signed(self.enclave.answer(batch.to_sign).header)

    def sent(self, kind):
        return [(peer, message) for peer, message in self.sends if isinstance(message, kind)]

    def proposed(self):
        return [vertex for _, vertex in self.sent(Vertex)]
