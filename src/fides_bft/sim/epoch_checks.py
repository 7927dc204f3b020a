"""Checks on each new epoch: who wanted it, whom it evicts, and how often it readmits a member."""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import count

from fides_bft import limits
from fides_bft.errors import Rejected
from fides_bft.membership.config_change import ConfigChange
from fides_bft.membership.epoch import Epoch
from fides_bft.sim.cluster import SimCluster
from fides_bft.sim.environment import Environment
from fides_bft.sim.failures import Failure, Violation
from fides_bft.sim.host import Host


class ApprovalCheck:
    """A correct member wants a change from signing for it until its withdrawal is counted, the
    change has had its effect, or another has added that member again. The hostile want everything.
    """

    def __init__(self, cluster: SimCluster) -> None:
        self._cluster = cluster
        self.wanted: defaultdict[bytes, dict[ConfigChange, int]] = defaultdict(dict)
        """By each member, with the serial number of its latest signature."""
        self._serials = count()
        cluster.oracle.epoch_checks.append(self._check_quorum)

    def signed(self, member: bytes, change: ConfigChange) -> None:
        self._cluster.oracle.approved(change)
        self.wanted[member][change] = next(self._serials)

    def withdrawing(self, member: bytes, change: ConfigChange) -> Callable[[], None]:
        """Returns what to call once it is counted. It covers no signature that is made later."""
        return partial(self._withdrawn, member, change, self.wanted[member][change])

    def _withdrawn(self, member: bytes, change: ConfigChange, serial: int) -> None:
        if self.wanted[member].get(change) == serial:
            del self.wanted[member][change]
            self._cluster.world.marks["withdrawal"] += 1

    def _check_quorum(self, old: Epoch, new: Epoch) -> None:
        backers = {host.key for host in self._cluster.hosts if not host.is_correct}
        again = _with_new_enclaves(old, new) | {name for name, _ in _addresses(new)}
        for member, changes in self.wanted.items():
            for change in list(changes):
                if is_made := _leads_to(change, old, new):
                    backers.add(member)
                if is_made or any(added.name in again for added in change.add):
                    del changes[change]
        wanting = len(backers & old.indices.keys())
        if wanting < old.committee.quorum and not _only_readmits(old, new):
            raise Violation(
                Failure.UNWANTED_CHANGE, f"only {wanting} members still wanted epoch {new.number}"
            )


class ReadmissionCheck:
    def __init__(self, cluster: Environment[Host]) -> None:
        self._cluster = cluster
        self._times: Counter[str] = Counter()
        cluster.oracle.epoch_checks.append(self._check)

    def _check(self, old: Epoch, new: Epoch) -> None:
        cluster = self._cluster
        if not _only_readmits(old, new):
            return
        # A replica keeps its count in memory.
        bursts = 1 + sum(host.life - 1 for host in cluster.hosts if host.is_correct and host.life)
        allowed = bursts * (limits.READMISSIONS + 1) + cluster.world.now_s // limits.READMISSION_S
        for name in sorted(_with_new_enclaves(old, new)):
            self._times[name] += 1
            cluster.world.marks["last allowed readmission"] += self._times[name] == allowed
            if self._times[name] > allowed:
                raise Violation(
                    Failure.READMISSIONS, f"{name} was readmitted {self._times[name]} times"
                )


def check_evictions(cluster: SimCluster, old: Epoch, new: Epoch) -> None:
    for host in cluster.members():
        was_running = host.key in old.indices and host.has_enclave_of(old)
        if host.is_correct and was_running and not host.has_enclave_of(new):
            raise Violation(
                Failure.EVICTION,
                f"epoch {new.number} lists a dead enclave for replica {host.index}'s live one",
            )


def _addresses(epoch: Epoch) -> tuple[tuple[str, str], ...]:
    return epoch.opening.addresses if epoch.opening else ()


def _with_new_enclaves(old: Epoch, new: Epoch) -> set[str]:
    return {m.name for m in new.members if m.enclave_key not in old.committee.enclave_keys}


def _only_readmits(old: Epoch, new: Epoch) -> bool:
    """The replicas approve that themselves."""
    is_same = (old.parties.keys(), old.policy) == (new.parties.keys(), new.policy)
    return is_same and not _addresses(new)


def _leads_to(change: ConfigChange, old: Epoch, new: Epoch) -> bool:
    try:
        draft = change.draft(old)
    except Rejected:
        return False
    lists = draft.committee.enclave_keys, draft.clients, change.addresses
    return lists == (new.committee.enclave_keys, new.clients, _addresses(new))
