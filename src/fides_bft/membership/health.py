"""How many more members may fail, for `fides status`, the status page and the metrics alike."""

from dataclasses import dataclass

from fides_bft.membership.epoch import Epoch


@dataclass(frozen=True)
class Health:
    epoch: Epoch
    ready: int
    """How many of its members can commit. One that is up and cannot is as good as down."""

    @property
    def has_quorum(self) -> bool:
        return self.ready >= self.epoch.committee.quorum

    @property
    def spare(self) -> int:
        """How many more may stop and leave a quorum. With spare enclaves that is more than f."""
        return max(0, self.ready - self.epoch.committee.quorum)

    @property
    def is_degraded(self) -> bool:
        """Whether failures have left none to spare. One or two members never had any to lose.

        It holds without a quorum too, so that an alert does not clear as things get worse.
        """
        return self.spare == 0 and self.ready < self.epoch.committee.size
