import pytest
from counter import Counter

from fides_bft import Rejected
from fides_bft.testing import Cluster


def test_it_adds() -> None:
    with Cluster(Counter) as cluster:
        counter = cluster.connect()
        assert [counter.add(5), counter.add(-2), counter.value()] == [5, 3, 3]


def test_a_reader_can_only_read() -> None:
    with Cluster(Counter, clients={"display": "read"}) as cluster:
        display = cluster.connect("display")
        with pytest.raises(Rejected, match="role read"):
            display.add(1)
        assert display.value() == 0
