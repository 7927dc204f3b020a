"""How long bytes take to leave their sender, and how many may wait."""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

from fides_bft import limits
from fides_bft.sim.world import World

Link = tuple[int, int]
"""A sender and a receiver. Clients have negative numbers."""


@dataclass
class _Queue:
    frames: deque[tuple[float, int]] = field(default_factory=deque)
    """When each will have left, and its size."""
    size_bytes: int = 0


class Bandwidth:
    def __init__(self, world: World, link_bytes_s: float | None) -> None:
        self._world = world
        self._link_bytes_s = link_bytes_s
        self.downlinks: dict[int, float] = {}
        """Bytes a second that all the links into a replica share, first come first served."""
        self.carried_bytes: Counter[Link] = Counter()
        self._queues: defaultdict[Link, _Queue] = defaultdict(_Queue)
        self._downlink_free_s: dict[int, float] = {}

    def enqueue(self, link: Link, size_bytes: int) -> float | None:
        """The wait until the frame has left. None if, like a real link, it is too far behind."""
        now_s, receiver = self._world.now_s, link[1]
        downlink_bytes_s = self.downlinks.get(receiver)
        if not (self._link_bytes_s or downlink_bytes_s or link in self._queues):
            self.carried_bytes[link] += size_bytes
            return 0.0
        queue = self._queues[link]
        while queue.frames and queue.frames[0][0] <= now_s:
            queue.size_bytes -= queue.frames.popleft()[1]
        if queue.size_bytes > limits.SEND_BUFFER_BYTES:
            self._world.marks["full send buffer"] += 1
            return None
        left_s = queue.frames[-1][0] if queue.frames else now_s
        if self._link_bytes_s:
            left_s += size_bytes / self._link_bytes_s
        if downlink_bytes_s:
            free_s = max(now_s, self._downlink_free_s.get(receiver, 0.0))
            self._downlink_free_s[receiver] = free_s + size_bytes / downlink_bytes_s
            left_s = max(left_s, self._downlink_free_s[receiver])
        queue.frames.append((left_s, size_bytes))
        queue.size_bytes += size_bytes
        self.carried_bytes[link] += size_bytes
        return left_s - now_s

    def received_bytes(self, receiver: int) -> int:
        """With what is still on its way."""
        return sum(size for link, size in self.carried_bytes.items() if link[1] == receiver)

    def close(self, *ends: int) -> None:
        """Forget what waits on every link that has all these ends."""
        for link in [link for link in self._queues if all(end in link for end in ends)]:
            del self._queues[link]
        for receiver in self._downlink_free_s:
            waiting = (q.frames for link, q in self._queues.items() if link[1] == receiver)
            self._downlink_free_s[receiver] = max((f[-1][0] for f in waiting if f), default=0.0)
