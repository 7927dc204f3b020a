"""Having an idle cluster make the few commits that its replicas need to give back disk space.

Checkpoints fall at commits, and the log is pruned only some rounds behind them. So while one is
wanted, the replica makes requests of its own that change nothing.
"""

import asyncio
import time

from fides_bft import limits
from fides_bft.base import crypto
from fides_bft.errors import Rejected
from fides_bft.replica.reconfiguration.auto_voter import governance_request
from fides_bft.server.server import Server
from fides_bft.server.step_loop import StepLoop
from fides_bft.wire.governance import Show


async def nudge(server: Server, steps: StepLoop, identity: crypto.Signer) -> None:
    node = server.node
    wanted_ms, left, asked_at = None, 0, -1
    while True:
        epoch, position = node.epoch_store.latest, node.progress.position
        if (due_ms := node.checkpoints.reclaim_due_ms) != wanted_ms:
            # Only so many, since by the others' clocks that time may be far off.
            wanted_ms, left = due_ms, epoch.charter.horizon_rounds
        if due_ms is None or not left or time.time() * 1000 < due_ms:
            await asyncio.sleep(limits.STATUS_S)
            continue
        if position != asked_at and not steps.is_stepping:
            try:
                node.submit(governance_request(identity, epoch.cluster, Show(), position))
                left, asked_at = left - 1, position
                server.step_soon()
            except Rejected:  # It is catching up, or no member.
                await asyncio.sleep(limits.STATUS_S)
        await asyncio.sleep(limits.RECLAIM_PAUSE_S)
