"""The founding ceremony, as one founder plays it. Only public files leave its folder.

1. It makes its key and its enclave, and publishes a card, with evidence that answers the plan.
2. Given every card, it checks the evidence, and deals its share of the coin's seed or key to all.
3. Given every dealing, it works out the genesis and signs it.
4. Given every signature, it writes `cluster.toml`.

A founder keeps what it has published, and never makes a second of anything. Its dealing covers all
the cards, so no card can be swapped once it has checked them.
"""

import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from fides_bft.admin import restore
from fides_bft.admin.new_replica import NewReplicaFolder
from fides_bft.base import crypto
from fides_bft.base.codec import PublicKey, Record, Signature
from fides_bft.cluster import armour, config, files
from fides_bft.cluster.config import Cluster, ReplicaFolder
from fides_bft.cluster.plan import PLAN_FILE, Plan
from fides_bft.enclave.calls import Dealing, Entered
from fides_bft.errors import ConfigError, EnclaveLost, EvidenceRefused
from fides_bft.membership.card import Card
from fides_bft.membership.chain import vote_statement
from fides_bft.membership.epoch import Epoch, ListedClient, Member
from fides_bft.membership.seeding import Seed, Seeding, is_coin_key
from fides_bft.replica.startup import create_dag_store
from fides_bft.storage.disk import RealDisk, sync_path
from fides_bft.wire.checkpoints import Certificate, Vote

T = TypeVar("T")

_KEPT = "ceremony"
_KINDS = "founder", "dealing", "signature"
_AGAIN = "Start again from a new plan, in new folders"


class Entry(Record, frozen=True):
    card: Card
    member: Member
    """What the card proves, as its maker found. Everyone checks that before dealing."""
    client: PublicKey | None
    signature: Signature = bytes(64)

    def statement(self) -> bytes:
        return crypto.digest("founder", self.card, self.member, self.client)


class Dealt(Record, frozen=True):
    seed: Seed
    signature: Signature
    """The founder's. Anyone could make a sound contribution to a threshold key in its name."""


class GenesisSignature(Record, frozen=True):
    signature: Signature
    origin: Vote | None


@dataclass(frozen=True)
class Waiting:
    """A founder needs these files of the others'."""

    missing: list[Path]


class _Incomplete(Exception):
    pass


def published(exchange: Path, name: str) -> list[Path]:
    """All that a founder has for the others so far. One step may make several."""
    return [path for kind in _KINDS if (path := exchange / f"{name}.{kind}").exists()]


def has_founded(exchange: Path, folder: ReplicaFolder) -> bool:
    """Whether this replica's cluster came of the ceremony in this exchange."""
    if not (path := exchange / f"{folder.name}.signature").exists():
        return False
    signature = armour.load(path, "signature", GenesisSignature).signature
    return crypto.verify(
        folder.identity.key, vote_statement(folder.cluster.epoch.cluster), signature
    )


class Ceremony:
    def __init__(
        self,
        plan: Plan,
        home: NewReplicaFolder,
        exchange: Path,
        backup: Path | None = None,
        show: restore.Show = restore.unseen,
    ) -> None:
        if home.settings.name not in plan.names:
            raise ConfigError(f"the plan has no {home.settings.name}, only {', '.join(plan.names)}")
        self._plan = plan
        self._home = home
        self._exchange = exchange
        self._backup = backup
        self._show = show
        self._index = plan.names.index(home.settings.name)
        self._kept = home.path / _KEPT
        self._origin = self._kept / "origin"
        self._complete: dict[str, list[Any]] = {}

    def advance(self) -> Waiting | Cluster:
        """Go as far as the files in the exchange allow."""
        self._kept.mkdir(exist_ok=True)
        self._check_plan()
        try:
            entries = self._round("founder", Entry, self._introduce)
            self._check(entries)
            dealings = self._round("dealing", Dealt, lambda: self._deal(entries))
            genesis = self._genesis(entries, dealings)
            genesis_signatures = self._round(
                "signature", GenesisSignature, lambda: self._genesis_signature(genesis)
            )
        except _Incomplete as incomplete:
            return Waiting(*incomplete.args)
        return self._finish(genesis, genesis_signatures)

    def _check_plan(self) -> None:
        kept = self._kept / f"{self._home.settings.name}.founder"
        if (
            kept.exists()
            and armour.load(kept, "founder", Entry).card.challenge != self._plan.digest
        ):
            raise ConfigError(
                f"{self._home.path} began with another plan: put that one back, or use a new folder"
            )

    def _round(self, kind: str, record_type: type[T], make: Callable[[], T]) -> list[T]:
        if kind in self._complete:
            return self._complete[kind]
        paths = [self._exchange / f"{name}.{kind}" for name in self._plan.names]
        given = paths[self._index]
        if not (kept := self._kept / given.name).exists():
            files.replace_text(kept, armour.dumps(kind, make()))
        if not given.exists():
            files.replace_text(given, files.read_text(kept))
        elif armour.load(given, kind, record_type) != armour.load(kept, kind, record_type):
            raise ConfigError(
                f"{given} is not the one that {self._home.path} made: delete it and run this again,"
                " unless someone else is playing your part"
            )
        if missing := [path for path in paths if not path.exists()]:
            raise _Incomplete(missing)
        self._complete[kind] = [armour.load(path, kind, record_type) for path in paths]
        return self._complete[kind]

    def _introduce(self) -> Entry:
        home, founder = self._home, self._plan.members[self._index]
        card = home.card(founder.address, self._plan.digest)
        client = home.key(config.CLIENT_KEY_FILE).key if founder.client else None
        entry = Entry(card, self._verify(card), client)
        return replace(entry, signature=home.signer.sign(entry.statement()))

    def _verify(self, card: Card) -> Member:
        try:
            return card.verify(self._plan.policy, self._plan.charter, time.time())
        except EvidenceRefused as error:
            raise EvidenceRefused(f"the enclave of {card.name} is refused: {error}") from None

    def _check(self, entries: list[Entry]) -> None:
        for founder, entry in zip(self._plan.members, entries, strict=True):
            card, path = entry.card, self._exchange / f"{founder.name}.founder"
            expected = founder.name, self._plan.digest, founder.client is None
            if (card.name, card.challenge, entry.client is None) != expected:
                raise ConfigError(
                    f"{path} was made for another plan, or by someone else: compare your"
                    f" {PLAN_FILE} with that of {founder.name}"
                )
            if not crypto.verify(card.identity.owner, entry.statement(), entry.signature):
                raise ConfigError(f"{path} has been altered: get it again")
            if not is_coin_key(self._plan.charter, entry.member.coin_key):
                raise ConfigError(f"{path} has no key for this cluster's coin")
        if entries[self._index].card.identity != self._home.identity:
            raise ConfigError(f"the enclave has restarted, and lost its keys. {_AGAIN}")

    def _seeding(self, entries: list[Entry]) -> Seeding:
        plan = self._plan
        clients = plan.clients + tuple(
            ListedClient(founder.client, entry.client, "admin")
            for founder, entry in zip(plan.members, entries, strict=True)
            if founder.client and entry.client
        )
        try:
            members = tuple(entry.member for entry in entries)
            draft = Epoch(plan.charter, members, clients, (), plan.policy, protocol=plan.protocol)
        except ValueError as error:
            raise ConfigError(f"cannot found this cluster: {error}") from None
        return Seeding(crypto.digest("founders", plan.digest, entries), draft, None)

    def _deal(self, entries: list[Entry]) -> Dealt:
        for entry in entries:
            if self._verify(entry.card) != entry.member:
                raise EvidenceRefused(f"{entry.card.name} lists what its evidence does not show")
        home, seeding = self._home, self._seeding(entries)
        if not (seed := seeding.make(home.signer, lambda deal: home.enclave.ask(deal, Dealing))):
            raise EnclaveLost("the enclave ended: run this again")
        return Dealt(seed, home.signer.sign(crypto.digest("dealt", seed)))

    def _genesis(self, entries: list[Entry], dealings: list[Dealt]) -> Epoch:
        seeding = self._seeding(entries)
        for entry, dealt in zip(entries, dealings, strict=True):
            member, statement = entry.member, crypto.digest("dealt", dealt.seed)
            is_theirs = crypto.verify(member.key, statement, dealt.signature)
            if not (is_theirs and seeding.is_sound(dealt.seed, member)):
                raise ConfigError(
                    f"{self._exchange / member.name}.dealing was not dealt for these founder files:"
                    f" compare yours with those of {member.name}"
                )
        return seeding.seeded([dealt.seed for dealt in dealings])

    def _genesis_signature(self, genesis: Epoch) -> GenesisSignature:
        signer, vote = self._home.signer, None
        self._home.enclave.ask(genesis.entry_for(signer.key), Entered)  # It can open every share.
        if genesis.charter.origin:
            if self._backup is None:
                raise ConfigError("this plan restores a backup: name your copy with --backup")
            stage = f"Writing the state of {self._home.settings.name}"
            checkpoint = restore.write_origin(self._backup, self._origin, self._show, stage)
            if checkpoint.digest != genesis.charter.origin:
                raise ConfigError(f"{self._backup} is not the backup that the plan restores")
            vote = Vote(checkpoint, signer.sign(checkpoint.statement(genesis)))
        return GenesisSignature(signer.sign(vote_statement(genesis.digest)), vote)

    def _finish(self, genesis: Epoch, genesis_signatures: list[GenesisSignature]) -> Cluster:
        own, votes = genesis_signatures[self._index].origin, {}
        for member, genesis_signature in zip(genesis.members, genesis_signatures, strict=True):
            signed = [(vote_statement(genesis.digest), genesis_signature.signature)]
            if own:
                votes[member.key] = (
                    genesis_signature.origin.signature if genesis_signature.origin else bytes(64)
                )
                signed.append((own.checkpoint.statement(genesis), votes[member.key]))
            if not all(crypto.verify(member.key, *each) for each in signed):
                raise ConfigError(
                    f"{self._exchange / member.name}.signature is not on this genesis:"
                    f" compare your files with those of {member.name}"
                )
        data = self._home.path / "data"
        data.mkdir(exist_ok=True)
        if own and self._origin.exists():
            restore.seal_origin(
                self._origin, Certificate.of(own.checkpoint, genesis, votes), genesis, data
            )
        create_dag_store(genesis, self._home.signer, RealDisk(data))
        cluster = Cluster(genesis, self._plan.addresses)
        files.replace_text(self._home.path / config.CLUSTER_FILE, cluster.to_toml())
        sync_path(self._home.path.resolve().parent)
        shutil.rmtree(self._kept)
        return cluster
