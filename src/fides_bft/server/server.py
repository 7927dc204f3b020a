"""Connects a node to its peers and clients, and steps it whenever something has happened."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from logging import Logger

from fides_bft import codec, framing, limits
from fides_bft.cluster.config import ReplicaFolder
from fides_bft.consensus.ordering import Commit
from fides_bft.errors import Halt, ProtocolError, Rejected
from fides_bft.net import handshake, messages
from fides_bft.net.handshake import Credentials, Dialler
from fides_bft.net.link import Link
from fides_bft.net.messages import (
    Declined,
    FromClient,
    GetHoldings,
    GetReport,
    Goodbye,
    Hello,
    Position,
    Report,
)
from fides_bft.node.node import Node
from fides_bft.node.ports import Outbox, PeerMessage
from fides_bft.replica import requests
from fides_bft.replica.checkpoints import GetBlock
from fides_bft.replica.executor import Progress, Route
from fides_bft.replica.requests import Reply, Request

_FROM_PEER: "codec.Decoder[object]" = codec.Decoder(PeerMessage | Goodbye)


class Server:
    def __init__(
        self, folder: ReplicaFolder, make_node: Callable[[Outbox], Node], logger: Logger
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._folder = folder
        self._genesis = folder.cluster.genesis
        self._own = Credentials(self._genesis.id, folder.identity)
        self._logger = logger
        self._links: dict[Link, None] = {}
        self._strangers: dict[Link, None] = {}
        self._peers: dict[int, Link] = {}
        self._peer_troubles: dict[int, str] = {}
        self._clients: dict[Route, Link] = {}
        self._paused: deque[Link] = deque()
        self._step_pending = False
        self._timer: asyncio.TimerHandle | None = None
        self._timer_s = math.inf
        self._stopped: asyncio.Future[None] = self._loop.create_future()
        self.node = make_node(self)

    async def run(self) -> None:
        """Serve until `stop`. Each replica dials those listed before it."""
        cluster = self._folder.cluster
        self.node.begin(time.monotonic())
        self._step_soon()
        tasks = [self._loop.create_task(self._beat())]
        for peer in range(self._folder.index):
            address, key = cluster.addresses[peer], self._genesis.members[peer].key
            up, down = partial(self._peer_up, peer), partial(self._peer_down, peer)
            tasks.append(self._loop.create_task(Dialler(address, key, self._own, up, down).run()))
        try:
            await self._stopped
        finally:
            for link in [*self._links, *self._peers.values()]:
                link.close("stopping")
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def stop(self, error: BaseException | None = None) -> None:
        if not self._stopped.done():
            self._stopped.set_exception(error) if error else self._stopped.set_result(None)

    # Admitting

    def accept(self) -> Link:
        return Link(self._on_open)

    def _on_open(self, link: Link) -> None:
        self._links[link] = self._strangers[link] = None
        link.on_close.append(lambda _: self._forget(link))
        handshake.challenge(link, self._own, self._admit)
        if len(self._strangers) > limits.STRANGERS:
            next(iter(self._strangers)).refuse("too slow to say hello")

    def _forget(self, link: Link) -> None:
        self._links.pop(link)
        self._strangers.pop(link, None)

    def _admit(self, link: Link, hello: Hello) -> None:
        later = range(self._folder.index + 1, len(self._genesis.members))
        peer = next((p for p in later if self._genesis.members[p].key == hello.key), None)
        if peer is None and hello.key not in self._genesis.clients_by_key:
            raise ProtocolError("this key is not listed in the cluster")
        if peer is None and len(self._clients) >= limits.CLIENT_LINKS:
            raise ProtocolError(f"over the limit of {limits.CLIENT_LINKS} client connections")
        del self._strangers[link]
        link.trust()
        link.send(Position(self.node.progress.position))
        if peer is not None:
            link.on_close.append(partial(self._peer_down, peer))
            self._peer_up(peer, link)
            return
        route = hello.key, hello.session
        if route in self._clients:
            self._clients[route].close("replaced")
        self._clients[route] = link
        link.on_close.append(lambda _: self._client_down(route))
        link.expect(messages.FROM_CLIENT, partial(self._from_client, route, link))

    # Peers

    def _peer_up(self, peer: int, link: Link, position: Position | None = None) -> None:
        if peer in self._peers:
            # Whatever its last life sent must not arrive after we have told it what we hold.
            self._peers[peer].close("it connected again")
        self._peers[peer] = link
        self._peer_troubles.pop(peer, None)
        link.expect(_FROM_PEER, partial(self._from_peer, peer))
        self._logger.info("connected to %s", self._genesis.members[peer].name)
        self.node.connected(peer)

    def _peer_down(self, peer: int, reason: str) -> None:
        self._peers.pop(peer, None)
        if self._peer_troubles.get(peer) != reason and not self._stopped.done():
            self._peer_troubles[peer] = reason
            self._logger.warning("no link to %s: %s", self._genesis.members[peer].name, reason)

    def _from_peer(self, peer: int, message: PeerMessage) -> None:
        if self._stopped.done():
            return
        self._step_soon()
        try:
            self.node.receive(peer, message, time.monotonic())
        except ProtocolError:
            raise
        except Exception as error:
            self.stop(error)

    # Clients

    def _client_down(self, route: Route) -> None:
        link = self._clients.pop(route)
        if link in self._paused:
            self._paused.remove(link)

    def _from_client(self, route: Route, link: Link, message: FromClient) -> None:
        if isinstance(message, Request):
            self._submit(route, link, message)
        elif isinstance(message, GetReport):
            link.send(self._report())
        elif isinstance(message, GetHoldings | GetBlock):
            self._back_up(route, link, message)

    def _back_up(self, route: Route, link: Link, wanted: GetHoldings | GetBlock) -> None:
        checkpoints = self.node.checkpoints
        if self._genesis.clients_by_key[route[0]].role != "admin":
            raise ProtocolError("a backup needs the role admin")
        try:
            if isinstance(wanted, GetHoldings):
                link.send(checkpoints.holdings())
            elif block := checkpoints.serve(wanted):
                link.send(block)
        except Halt as halt:
            self.stop(halt)

    def _submit(self, route: Route, link: Link, request: Request) -> None:
        try:
            if (request.client, request.session) != route:
                raise Rejected("the request is not from this connection's client and session")
            self.node.submit(request)
        except Rejected as error:
            request_id = requests.request_id(request.statement(self._genesis.id), request.signature)
            link.send(Declined(request_id, codec.printable(str(error))))
        self._step_soon()
        if not self.node.has_room:
            link.pause()
            self._paused.append(link)

    def _report(self) -> Report:
        trouble = self.node.trouble(time.monotonic())
        committee, progress = self._genesis.committee, self.node.progress
        if len(self._peers) + 1 < committee.quorum:
            trouble = (
                f"linked to {len(self._peers)} peers, and a quorum needs {committee.quorum - 1}"
            )
        round = self.node.consensus.dag.top
        shown = trouble and codec.printable(trouble)
        return Report(committee.epoch, round, progress.position, progress.digest, shown)

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(limits.SILENCE_S / 5)
            heartbeat = framing.frame(Position(self.node.progress.position))
            for link in self._clients.values():
                link.send_frame(heartbeat)

    # The node's outbox

    def send(self, peer: int | None, message: PeerMessage) -> None:
        frame = framing.frame(message)
        for other, link in self._peers.items():
            if peer is None or peer == other:
                link.send_frame(frame)

    def reply(self, route: Route, reply: Reply) -> None:
        link = self._clients.get(route)
        if link and not link.send(reply):
            link.close("too slow to read its replies")

    def skipped(self) -> None:
        for link in list(self._clients.values()):
            link.refuse("this replica has jumped to a snapshot")

    def committed(self, commit: Commit, progress: Progress) -> None:
        pass

    # Stepping

    def _step_soon(self) -> None:
        # Not at once: everything that arrives in this turn of the loop then shares one sync.
        if not self._step_pending:
            self._step_pending = True
            self._loop.call_soon(self._step)

    def _step(self) -> None:
        self._step_pending = False
        if self._stopped.done():
            return
        now_s = time.monotonic()
        try:
            wake_s = self.node.step(now_s, max(0, time.time_ns() // 1_000_000))
        except BaseException as error:
            self.stop(error)
            return
        while self._paused and self.node.has_room:
            self._paused.popleft().resume()
        if wake_s <= now_s:
            self._step_soon()
        elif wake_s < self._timer_s:
            if self._timer:
                self._timer.cancel()
            self._timer_s = wake_s
            # The loop's timers count whole milliseconds, and one of zero would spin.
            self._timer = self._loop.call_later(max(wake_s - time.monotonic(), 0.001), self._wake)

    def _wake(self) -> None:
        self._timer_s = math.inf
        self._step_soon()
