"""Limits that a run may shrink, since a short run never reaches the real ones."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from fides_bft import limits
from fides_bft.base import codec
from fides_bft.consensus.messages import Fetched, Status
from fides_bft.consensus.vertex import Vertex
from fides_bft.errors import ConfigError
from fides_bft.limits import KIB
from fides_bft.membership.chain import Epochs
from fides_bft.replica.execution.divergence import CommitDigests
from fides_bft.sim.environment import HostView
from fides_bft.wire import requests
from fides_bft.wire.checkpoints import Block
from fides_bft.wire.requests import Cause, Reply

_REQUEST_WEIGHT_BYTES = limits.PROPOSAL_BYTES // limits.VERTEX_REQUESTS


class Bound(NamedTuple):
    values: tuple[int, ...]
    shown_by: type
    """The kind of message at whose sending we look."""
    is_reached: Callable[[HostView, Any, int], object]
    """Given the sender, the message and the limit."""


def _most_waiting(host: HostView, size: Callable[[Vertex], int]) -> int:
    sizes: Counter[int] = Counter()
    for vertex, _ in host.consensus.suspended.in_order():
        sizes[vertex.header.source] += size(vertex)
    return max(sizes.values(), default=0)


def _ends_with_a_round(page: Fetched) -> bool:
    """Though it has room for more, so the search was cut short."""
    size_bytes = sum(len(codec.encode(vertex)) for vertex in page.vertices)
    least_bytes = min(limits.FETCH_BYTES, 32 * KIB)  # Half of the smallest page.
    is_full = len(page.vertices) >= limits.FETCH_VERTICES or size_bytes >= least_bytes
    is_cut = page.resume is not None and page.resume[1] == 0
    return is_cut and not is_full


def _is_refused(reply: Reply, cause: Cause) -> bool:
    failure = codec.decode(requests.OUTCOME, reply.outcome).failure
    return failure is not None and failure.cause == cause


BOUNDS = {
    "SUSPENDED_VERTICES": Bound(
        (2, 4, 8), Status, lambda host, _, most: _most_waiting(host, lambda _: 1) >= most
    ),
    "SUSPENDED_BYTES": Bound(
        (KIB, 4 * KIB),
        Status,
        # The room never holds more than its limit, so this is within one request of it.
        lambda host, _, most: _most_waiting(host, lambda v: v.payload_bytes) > most - 150,
    ),
    "FETCH_VERTICES": Bound((16, 32), Fetched, lambda _, m, most: len(m.vertices) >= most),
    "FETCH_BYTES": Bound(
        (2 * KIB, 4 * KIB),
        Fetched,
        lambda _, m, most: sum(vertex.payload_bytes for vertex in m.vertices) >= most,
    ),
    "FETCH_ROUNDS": Bound((40,), Fetched, lambda _, m, __: _ends_with_a_round(m)),
    "REQUEST_RECORDS": Bound((16, 32), Reply, lambda _, m, __: _is_refused(m, Cause.EXPIRED)),
    "RECORD_BYTES": Bound((64, 256), Reply, lambda _, m, __: _is_refused(m, Cause.FORGOTTEN)),
    # A page that leads backwards needs two.
    "PAGE_EPOCHS": Bound((2,), Epochs, lambda _, m, most: len(m.certificates) >= most),
    "PAGE_BYTES": Bound((1,), Epochs, lambda _, m, __: len(m.certificates) > 1),
    "MEMPOOL_MAX_BYTES": Bound(
        (4 * _REQUEST_WEIGHT_BYTES, 8 * _REQUEST_WEIGHT_BYTES),
        Status,
        lambda host, _, most: host.node and host.node.mempool_bytes >= most,
    ),
    "PROPOSAL_BYTES": Bound(
        (2 * _REQUEST_WEIGHT_BYTES, 4 * _REQUEST_WEIGHT_BYTES),
        Vertex,
        lambda _, m, most: len(m.body.payload) * _REQUEST_WEIGHT_BYTES >= most,
    ),
    "WEAK_EDGES": Bound((2, 4), Vertex, lambda _, m, most: len(m.body.weak_edges) >= most),
    "BLOCK_BYTES": Bound((256, KIB), Block, lambda _, m, most: len(m.data) >= most),
    "COMPARED_COMMITS": Bound((2, 4), CommitDigests, lambda _, m, most: len(m.marks) >= most),
    "SAVE_BYTES": Bound((4 * KIB,), CommitDigests, lambda host, *_: len(host.apps.saves) > 2),
    "SEND_BUFFER_BYTES": Bound(
        (4 * KIB, 16 * KIB), CommitDigests, lambda host, *_: host.world.marks["full send buffer"]
    ),
}
"""Only limits that are read where they are used. One in a message's type is bound at import, and
stays as it is: a sender that keeps to the smaller value keeps to that one too.
"""

_FOR_PRESETS = {"READMISSIONS"}
"""Limits that only a preset shrinks, since correct members need their real values."""


@contextmanager
def shrunk(values: Iterable[tuple[str, int]]) -> Iterator[None]:
    """For the whole process, so runs cannot share one between threads."""
    smaller = dict(values)
    if unknown := sorted(smaller.keys() - BOUNDS.keys() - _FOR_PRESETS):
        raise ConfigError(f"cannot shrink {unknown[0]!r}: choose from {', '.join(BOUNDS)}")
    if buffer_bytes := smaller.get("SEND_BUFFER_BYTES"):  # A window must still fit into it.
        smaller["WINDOW_BYTES"] = buffer_bytes * limits.WINDOW_BYTES // limits.SEND_BUFFER_BYTES
    before = {name: vars(limits)[name] for name in smaller}
    vars(limits).update(smaller)
    try:
        yield
    finally:
        vars(limits).update(before)


def mark_reached(host: HostView, message: object) -> None:
    for name, value in host.cluster.scenario.limits:
        bound = BOUNDS.get(name)
        if bound and isinstance(message, bound.shown_by) and bound.is_reached(host, message, value):
            host.world.marks[f"reached {name}"] += 1
