"""A replica's links to its peers. Of each pair, the one with the later name dials."""

import asyncio
import os
from collections.abc import Callable
from functools import partial
from logging import Logger

from fides_bft import limits
from fides_bft.base import codec, framing
from fides_bft.base.address import Address
from fides_bft.cluster.config import ReplicaFolder
from fides_bft.net.dialling import Diallers
from fides_bft.net.handshake import Credentials
from fides_bft.net.link import Link
from fides_bft.replica.ports import PeerMessage
from fides_bft.replica.reconfiguration.epoch_store import EpochStore
from fides_bft.wire.messages import Goodbye, Position

_FROM_PEER: "codec.Decoder[object]" = codec.Decoder(PeerMessage | Goodbye)


class Peers:
    def __init__(
        self,
        folder: ReplicaFolder,
        epoch_store: EpochStore,
        connected: Callable[[bytes, int], None],
        receive: Callable[[bytes, PeerMessage], None],
        logger: Logger,
    ) -> None:
        self._folder = folder
        self._epoch_store = epoch_store
        self._connected = connected
        self._receive = receive
        self._logger = logger
        self.links: dict[bytes, Link] = {}
        self._troubles: dict[bytes, str] = {}
        own = Credentials(epoch_store.trusted_epoch.cluster, folder.identity)
        self._diallers = Diallers(
            own, lambda: epoch_store.latest.number, self.up, self._down, receive
        )
        # A replica that has missed a change may know only of peers that no longer dial it. So
        # unless some link is surely to a correct peer, it asks them for the chain, as clients do.
        self._enquiries = Diallers(
            Credentials(own.cluster, own.signer, os.urandom(16)),
            lambda: epoch_store.latest.number,
            lambda _, link, __: link.close("it has told us"),
            lambda *_: None,
            receive,
        )
        self._enquiring: asyncio.TimerHandle | None = None

    def update_membership(self) -> None:
        for former in self.links.keys() - self._epoch_store.peers.keys():
            self.links[former].refuse(f"it is no member in epoch {self._epoch_store.latest.number}")
        self._diallers.keep(self._addresses(ours_to_dial=True))
        self._enquire_if_alone()

    def up(self, peer: bytes, link: Link, position: Position | None = None) -> None:
        if peer in self.links:
            # Whatever its last life sent must not arrive after we have told it what we hold.
            self.links[peer].close("it connected again")
        if peer not in self._epoch_store.peers:
            link.close("no longer listed")
            return
        if not link.speaks(self._epoch_store.latest.protocol):
            return
        self.links[peer] = link
        self._enquire_if_alone()
        self._troubles.pop(peer, None)
        link.on_close.append(partial(self._closed, peer))
        link.expect(_FROM_PEER, partial(self._receive, peer))
        self._logger.info("connected to %s", self._epoch_store.peers[peer].name)
        self._connected(peer, link.version)

    def send(self, peer: bytes | None, message: PeerMessage) -> None:
        if peer is None or peer in self.links:
            frame, version = framing.frame(message), self._epoch_store.latest.protocol
            for link in list(self.links.values()) if peer is None else [self.links[peer]]:
                if link.speaks(version):
                    link.send_frame(frame)

    async def close(self) -> None:
        for link in list(self.links.values()):
            link.on_close.clear()
            link.close("stopping")
        if self._enquiring:
            self._enquiring.cancel()
        await asyncio.gather(self._enquiries.close(), self._diallers.close())

    def _enquire_if_alone(self) -> None:
        """Not before the others have had the time to dial."""
        if self._enquiring:
            self._enquiring.cancel()
        self._enquiries.keep({})
        if len(self.links) <= self._epoch_store.latest.committee.faults:
            self._enquiring = asyncio.get_running_loop().call_later(
                2 * limits.REDIAL_MAX_S, self._enquire
            )

    def _enquire(self) -> None:
        awaited = self._addresses(ours_to_dial=False)
        self._enquiries.keep({key: awaited[key] for key in awaited.keys() - self.links.keys()})

    def _addresses(self, ours_to_dial: bool) -> dict[bytes, Address]:
        book, me = self._address_book(), (self._folder.name, self._folder.identity.key)
        return {
            key: book[key]
            for key, peer in self._epoch_store.peers.items()
            if ((peer.name, key) < me) == ours_to_dial and key in book
        }

    def _address_book(self) -> dict[bytes, Address]:
        cluster = self._folder.cluster
        book = cluster.by_key()
        while later := self._epoch_store.chain.get(cluster.epoch.number + 1):
            cluster = cluster.then(later)
        return book | cluster.by_key()

    def _closed(self, peer: bytes, reason: str) -> None:
        del self.links[peer]
        self._enquire_if_alone()
        self._down(peer, reason)

    def _down(self, peer: bytes, reason: str) -> None:
        member = self._epoch_store.peers.get(peer)
        if member and peer not in self.links and self._troubles.get(peer) != reason:
            self._troubles[peer] = reason
            self._logger.warning("no link to %s: %s", member.name, reason)
