"""A run's last rounds, as the status page would draw them."""

from fides_bft import drawing
from fides_bft.sim.stage import Stage

_COLUMNS = 16
"""As many as can be read at the width of a page of text."""


def picture(stage: Stage) -> str | None:
    """SVG of the first correct replica's view, if any follows an epoch."""
    for host in stage.members():
        if host.is_correct and host.node and (term := host.node.term):
            names = [member.name for member in term.epoch.members]
            return drawing.draw(host.node.sketch(), names, _COLUMNS) + "\n"
    return None
