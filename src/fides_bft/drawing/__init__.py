"""The picture of a DAG, for the status page and the simulator."""

from fides_bft.drawing.dag import draw

__all__ = ["draw"]
