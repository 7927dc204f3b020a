"""The real enclave code, behind a link that can break and in a process that can restart."""

from collections.abc import Callable
from typing import TypeVar, cast

from fides_bft.base import crypto
from fides_bft.enclave.calls import Attest, Evidence, Identity, Question, Response
from fides_bft.enclave.core import Enclave, Keys
from fides_bft.membership.epoch import GenesisParams
from fides_bft.replica.null_enclave import NullEnclave
from fides_bft.sim.world import World

R = TypeVar("R", bound=Response)


class SimEnclave:
    def __init__(self, world: World, owner: crypto.Signer, charter: GenesisParams) -> None:
        self._world = world
        draw, sealed = world.random.randbytes, charter.restart == "sealed"
        self.keys = Keys(draw(32), draw(32), owner.key, sealed)
        self._null_enclave = NullEnclave(owner) if charter.trusted == "none" else None
        self.before_call: Callable[[], None] = lambda: None
        self.dies_in_next_call = self.is_dead = False
        self.is_refused = False
        """Whether its evidence is of a kind that the policy does not allow."""
        self.generation = 0
        self.evidence_s = 0.0
        """How long its endorsements take to come."""
        self._due_s: dict[tuple[int, bytes], float] = {}
        self._boot()

    @property
    def is_written_off(self) -> bool:
        return self.is_dead or self.is_refused

    def ask(self, question: Question, kind: type[R]) -> R | None:
        self.before_call()
        answer = self.identity and self.core.answer(question)
        if self.dies_in_next_call:
            self.stop()
        return cast(R, answer) if self.identity else None

    def evidence(self, challenge: bytes) -> Evidence | None:
        now_s = self._world.now_s
        if now_s < self._due_s.setdefault((self.generation, challenge), now_s + self.evidence_s):
            self._world.marks["evidence awaited"] += 1
            return None
        evidence = self.ask(Attest(challenge), Evidence)
        return Evidence("sgx", b"of another build") if evidence and self.is_refused else evidence

    def stop(self) -> None:
        self.identity: Identity | None = None
        self.generation, self.dies_in_next_call = self.generation + 1, False

    def start(self) -> None:
        if self.identity is None and not self.is_dead:
            if not self.keys.sealed:
                self._draw_keys()
            self._boot()

    def renew(self) -> None:
        """As on another machine, which cannot unseal the keys."""
        self.stop()
        self._draw_keys()
        self.start()

    @property
    def signer(self) -> crypto.Signer:
        """For attacks on clusters that do not rely on this key to be used once a round."""
        return (
            self.core.signer
            if isinstance(self.core, NullEnclave)
            else crypto.Signer(self.keys.signing_secret)
        )

    def _draw_keys(self) -> None:
        draw = self._world.random.randbytes
        self.keys = Keys(draw(32), draw(32), self.keys.owner, self.keys.sealed)

    def _boot(self) -> None:
        self.core: Enclave | NullEnclave = self._null_enclave or Enclave(
            self.keys, self._world.random.randbytes, lambda data: Evidence("software", data)
        )
        self.identity, self.generation = self.core.identity, self.generation + 1
