"""The measurements' targets, on made-up figures."""

from fides_bft.limits import MIB
from soak import grow, idle, overwrite


def windows(speed=lambda _: 1000, memory=lambda _: 100, disk=lambda _: 100):
    return [overwrite.Window(speed(m), [100, memory(m)], [100, disk(m)]) for m in range(15)]


def missed(series):
    return overwrite.judge(series)[1]


def test_a_sawtooth_and_a_warm_up_are_level():
    assert not missed(windows(disk=lambda minute: 100 + 50 * (minute % 4)))
    assert not missed(windows(memory=lambda minute: min(50 + 20 * minute, 150)))
    assert not missed(windows(speed=lambda minute: 1000 if minute else 5000))


def test_growth_on_one_replica_and_a_slowdown_are_not():
    assert "memory" in missed(windows(memory=lambda minute: 100 + 5 * minute))[0]
    assert "disk" in missed(windows(disk=lambda minute: 100 + 50 * (minute % 4) + 20 * minute))[0]
    assert "speed" in missed(windows(speed=lambda minute: 1000 - 10 * minute))[0]
    assert "speed" in missed(windows(speed=lambda _: 0))[0]


def test_a_large_replica_or_a_slow_restart_misses_the_target():
    def misses(peak_bytes=1023 * MIB, restart_s=9.9, restart_all_s=9.9):
        replica = grow.Replica("replica-0", MIB, peak_bytes, MIB, restart_s)
        return len(grow.judge(grow.Stage(1000, [replica], restart_all_s)))

    assert misses() == 0
    assert misses(peak_bytes=1024 * MIB) == misses(restart_s=10) == misses(restart_all_s=10) == 1


def test_an_idle_replica_may_neither_work_nor_write():
    assert not idle.judge(idle.Replica("replica-0", 0.99, 0, 0))
    for figures in (1.0, 0, 0), (0, 1, 0), (0, 0, 1):
        assert idle.judge(idle.Replica("replica-0", *figures))
