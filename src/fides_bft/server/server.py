"""Connects a node to its peers and clients, and steps it whenever something has happened."""

import asyncio
import time
from collections.abc import Callable, Iterator
from functools import partial
from logging import Logger

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.cluster.config import ReplicaFolder
from fides_bft.consensus.ordering import Commit
from fides_bft.errors import Halt, ProtocolError, Rejected
from fides_bft.membership.chain import Epochs
from fides_bft.net.handshake import Credentials
from fides_bft.net.link import Link
from fides_bft.net.stepper import Stepper
from fides_bft.replica.execution.local_faults import describe
from fides_bft.replica.execution.progress import Progress
from fides_bft.replica.node import Node
from fides_bft.replica.ports import Outbox, PeerMessage
from fides_bft.server.admission import Admission, Callbacks
from fides_bft.server.monitor import Monitor
from fides_bft.server.peers import Peers
from fides_bft.server.slow_calls import SlowCalls
from fides_bft.server.step_loop import StepLoop
from fides_bft.wire import requests
from fides_bft.wire.checkpoints import GetBlock
from fides_bft.wire.messages import (
    ApproveUpgrade,
    Declined,
    FromClient,
    GetActivity,
    GetCheckpointStatus,
    GetDagView,
    GetDetails,
    GetReport,
    ReportWrites,
    Written,
)
from fides_bft.wire.requests import Kind, Reply, Request, Route


class Server:
    def __init__(
        self,
        folder: ReplicaFolder,
        make_node: Callable[[Outbox], Node],
        steps: StepLoop,
        logger: Logger,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._own = Credentials(folder.cluster.epoch.cluster, folder.identity)
        self._watching: dict[Route, Link] = {}
        self._announced = 0
        """The last write that those clients have been told of."""
        self._paused: dict[Route, Link] = {}
        self._steps = steps
        self._is_running = False
        self._stepper = Stepper(self._begin_step)
        self.step_soon = self._stepper.soon
        self._stopped = asyncio.Event()
        self._is_stopping = False
        self._error: BaseException | None = None
        self.node = node = make_node(self)
        self._peers = Peers(folder, node.epoch_store, self._peer_up, self._from_peer, logger)
        callbacks = Callbacks(
            self._peers.up, node.client_connected, self._client_down, self._from_client
        )
        self._admission = Admission(self._own, node, callbacks, logger)
        self._clients = self._admission.clients
        data = folder.path / "data"
        self.monitor = Monitor(node, self._peers.links, self._clients, data, logger)
        self._slow_calls = SlowCalls(self.monitor, logger)
        steps.on_slow = self._slow_calls.observe

    async def run(self) -> None:
        """Serve until `stop`."""
        self._is_running = True
        self.node.begin(time.monotonic())
        self.step_soon()
        self._peers.update_membership()
        self.monitor.read()
        tasks = [self._loop.create_task(job) for job in (self._admission.run(), self._watch())]
        try:
            await self._stopped.wait()
            if self._error:
                raise self._error
        finally:
            self._is_running = False
            await self._peers.close()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def stop(self, error: BaseException | None = None) -> None:
        """Not before the step under way has ended, since the node is then closed."""
        self._is_stopping, self._error = True, self._error or error
        self._steps.when_idle("stop", self._stopped.set)

    def _put_off(self, sender: bytes | Route, link: Link, handle: Callable[[], None]) -> None:
        """The application is running, so the link waits with this message until the step ends."""

        def go_on() -> None:
            if self._is_stopping:
                return
            try:
                handle()
            except ProtocolError as error:
                link.refuse(str(error))
            if sender not in self._paused:
                link.resume()

        link.pause()
        self._steps.when_idle(sender, go_on)

    def accept(self) -> Link:
        return self._admission.accept()

    # Peers

    def _peer_up(self, peer: bytes, version: int) -> None:
        def greet() -> None:
            try:
                if not self._is_stopping:
                    self.node.connected(peer, version)
            except Halt as halt:
                self.stop(halt)

        self._steps.cancel(peer)  # A message from its last link.
        self._steps.when_idle(("up", peer), greet)

    def _from_peer(self, peer: bytes, message: PeerMessage) -> None:
        if self._is_stopping:
            return
        if self._steps.is_stepping:
            # Epochs also come by links that are not yet up. They will be sent again.
            if not isinstance(message, Epochs) and (link := self._peers.links.get(peer)):
                self._put_off(peer, link, partial(self._from_peer, peer, message))
            return
        self.step_soon()
        try:
            self.node.receive(peer, message, time.monotonic())
        except ProtocolError:
            raise
        except Exception as error:
            self.stop(error)

    # Clients

    def _client_down(self, route: Route, link: Link) -> None:
        self._watching.pop(route, None)
        self._paused.pop(route, None)
        self._steps.cancel(route)
        self.node.client_disconnected(route)

    def _from_client(self, route: Route, link: Link, message: FromClient) -> None:
        if self._steps.is_stepping and isinstance(message, Request | ApproveUpgrade | GetBlock):
            self._put_off(route, link, partial(self._from_client, route, link, message))
        elif isinstance(message, Request):
            self._submit(route, link, message)
        elif isinstance(message, ReportWrites):
            self._watching[route] = link
            link.send(Written(self.node.written))
        elif isinstance(message, GetReport):
            link.send(self.monitor.report())
        elif isinstance(message, GetActivity):
            link.send(self.monitor.meter.activity())
        elif isinstance(message, GetDagView):
            link.send_frame(self.monitor.dag_view_frame())
        elif isinstance(message, GetCheckpointStatus | GetBlock):
            self._back_up(route, link, message)
        elif isinstance(message, GetDetails | ApproveUpgrade):
            if isinstance(message, ApproveUpgrade):
                self._approve_upgrade(route, message.approves)
            link.send(self.monitor.details())

    def _approve_upgrade(self, route: Route, approves: bool) -> None:
        if route[0] != self._own.signer.key:
            raise ProtocolError("only this member's own key approves for it")
        try:
            self.node.upgrade.approve(approves)
        except Halt as halt:
            self.stop(halt)
        self.step_soon()

    def _back_up(self, route: Route, link: Link, wanted: GetCheckpointStatus | GetBlock) -> None:
        checkpoints = self.node.checkpoints
        try:
            requests.permit(self.node.epoch_store.latest, route[0], Kind.ADMIN)
            if isinstance(wanted, GetCheckpointStatus):
                link.send(checkpoints.checkpoint_status())
            elif block := checkpoints.serve(wanted):
                link.send(block)
                link.pause()  # One block a step, however many it asks for.
                self._paused[route] = link
                self.step_soon()
        except Rejected:
            raise ProtocolError("a backup needs the role admin") from None
        except Halt as halt:
            self.stop(halt)

    def _submit(self, route: Route, link: Link, request: Request) -> None:
        try:
            if request.route != route:
                raise Rejected("the request is not from this connection's client and session")
            self.node.submit(request, link.version)
        except Rejected as error:
            request_id = requests.request_id(
                request.statement(self._own.cluster), request.signature
            )
            link.send(Declined(request_id, codec.printable(str(error))))
        self.step_soon()
        if not self.node.has_room(route):
            link.pause()
            self._paused[route] = link

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(limits.SILENCE_S / 5)
            self.monitor.log_any_change()
            self._slow_calls.refresh()
            if self._steps.is_stepping:  # The node sends nothing meanwhile, which looks like death.
                self._peers.send(None, self.node.epoch_store.known_range)

    # The node's outbox

    def send(self, peer: bytes | None, message: PeerMessage) -> None:
        self._peers.send(peer, message)

    def membership_changed(self) -> None:
        if self._is_running:
            self._peers.update_membership()
            self._admission.tell_clients()

    def reply(self, route: Route, reply: Reply) -> None:
        link = self._clients.get(route)
        if link and not link.send(reply):
            link.close("too slow to read its replies")

    def skipped(self) -> None:
        for link in list(self._clients.values()):
            link.refuse("this replica has jumped to a snapshot")

    def committed(self, commit: Commit, progress: Progress) -> None:
        if self._is_running and (driver := self.node.driver):  # A replay is no traffic.
            self.monitor.meter.committed(commit, driver.consensus.me)

    # Stepping

    def _begin_step(self) -> None:
        if self._steps.is_stepping:
            self._steps.when_idle("step", self.step_soon)
        elif self._is_running and not self._is_stopping:
            self._steps.take(self._step())

    def _step(self) -> Iterator[None]:
        now_s = time.monotonic()
        try:
            stages = self.node.staged_step(now_s, max(0, time.time_ns() // 1_000_000))
            while (wake_s := next(stages)) is None:
                yield
        except BaseException as error:
            is_exit = not isinstance(error, Exception)
            self.stop(Halt(f"the application raised {describe(error)}") if is_exit else error)
            return
        if self._watching and self.node.written > self._announced:
            self._announced = self.node.written
            for link in list(self._watching.values()):
                link.send(Written(self._announced))
        if self._paused:
            self._steps.when_idle("resume", self._resume_clients)
        if wake_s <= now_s:
            self.step_soon()
        else:
            self._stepper.by(wake_s)

    def _resume_clients(self) -> None:
        for route in list(self._paused):  # Each may be paused again at once.
            if route in self._paused and self.node.has_room(route):
                self._paused.pop(route).resume()
