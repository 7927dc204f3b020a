"""A run's last rounds, as the status page would draw them."""

from fides_bft import drawing
from fides_bft.sim.cluster import SimCluster

_COLUMNS = 16
"""As many as can be read at the width of a page of text."""


def picture(cluster: SimCluster) -> str | None:
    """SVG of the first correct replica's view, if any follows an epoch."""
    for host in cluster.members():
        if host.is_correct and host.node and (driver := host.node.driver):
            names = [member.name for member in driver.epoch.members]
            return drawing.draw(host.node.dag_view(), names, _COLUMNS) + "\n"
    return None
