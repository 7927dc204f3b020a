"""Keeps a replica linked to its enclave, which may restart or be late to start."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from logging import Logger
from typing import TypeVar

from fides_bft import limits
from fides_bft.attest import cache, endorsing
from fides_bft.cluster.config import ReplicaFolder
from fides_bft.enclave.calls import Attest, Evidence, Identity, Question, Response
from fides_bft.errors import EnclaveLost, FidesError
from fides_bft.net.enclave_link import EnclaveLink

R = TypeVar("R", bound=Response)


class EnclaveClient:
    def __init__(
        self, folder: ReplicaFolder, on_change: Callable[[], None], logger: Logger
    ) -> None:
        """An enclave that refuses us now is a mistake in the set-up, and is raised as one."""
        self._loop = asyncio.get_running_loop()
        self._folder = folder
        self._logger = logger
        self._link: EnclaveLink | None = None
        self._closed = threading.Event()
        self._unready_reason = ""
        self._endorsing: tuple[tuple[int, bytes], Future[Evidence]] | None = None
        self._cache = cache.Cache()
        self.identity: Identity | None = None
        self.generation = 0
        self._on_change: Callable[[], None] = lambda: None
        try:
            self._adopt(*self._connect())
        except EnclaveLost as error:
            if folder.settings.enclave is None:
                raise
            self._lose(error)
        self._on_change = on_change

    def ask(self, question: Question, kind: type[R]) -> R | None:
        try:
            return self._link.ask(question, kind) if self._link else None
        except EnclaveLost as error:
            self._lose(error)
            return None

    def evidence(self, challenge: bytes) -> Evidence | None:
        """Endorsements may come from far away, so they are fetched in a thread."""
        if self._endorsing is None or self._endorsing[0] != (self.generation, challenge):
            if not (bare := self.ask(Attest(challenge), Evidence)):
                return None
            self._endorsing = (self.generation, challenge), Future()
            threading.Thread(
                target=self._endorse, args=(bare, self._endorsing[1]), daemon=True
            ).start()
        if not (future := self._endorsing[1]).done():
            return None
        self._endorsing = None
        return future.result()

    def close(self) -> None:
        self._closed.set()
        self._drop()

    def _endorse(self, bare: Evidence, future: "Future[Evidence]") -> None:
        try:
            source = self._folder.settings.endorsements_in(self._folder.path)
            future.set_result(endorsing.endorse(bare, source, self._cache))
        except FidesError as error:
            future.set_exception(error)
        self._from_thread(self._on_change)

    def _from_thread(self, action: Callable[..., None], *arguments: object) -> None:
        with suppress(RuntimeError):  # The loop has closed, and the process is ending.
            self._loop.call_soon_threadsafe(action, *arguments)

    def _connect(self) -> tuple[EnclaveLink, Identity]:
        folder = self._folder
        link = EnclaveLink(folder.path, folder.settings.enclave)
        try:
            return link, link.claim(
                folder.identity, folder.cluster.epoch.charter.restart == "sealed"
            )
        except BaseException:
            link.close()
            raise

    def _adopt(self, link: EnclaveLink, identity: Identity) -> None:
        if self._closed.is_set():
            link.close()
            return
        self._link, self.identity, self.generation = link, identity, self.generation + 1
        # The enclave speaks only when asked, so anything else on its link is its end.
        self._loop.add_reader(link, self._lose, EnclaveLost("the enclave ended"))
        if self._unready_reason:
            self._logger.info("the enclave is within reach")
        self._unready_reason = ""
        self._on_change()

    def _drop(self) -> None:
        if self._link:
            self._loop.remove_reader(self._link)
            self._link.close()
        self._link, self.identity, self.generation = None, None, self.generation + 1

    def _lose(self, error: FidesError) -> None:
        self._drop()
        self._complain(error)
        threading.Thread(target=self._search, daemon=True).start()
        self._on_change()

    def _search(self) -> None:
        """In a thread, so that the replica goes on executing and answering meanwhile."""
        pause_s = limits.REDIAL_S
        while not self._closed.wait(pause_s):
            try:
                found = self._connect()
            except (FidesError, OSError) as error:
                self._complain(error)
                pause_s = min(2 * pause_s, limits.REDIAL_MAX_S)
            else:
                self._from_thread(self._adopt, *found)
                return

    def _complain(self, error: Exception) -> None:
        if self._unready_reason != str(error):
            self._unready_reason = str(error)
            self._logger.warning("%s", error)
