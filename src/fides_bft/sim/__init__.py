"""The real replica, enclave and client code on a seeded network, clock and disk."""

from fides_bft.sim.scenario import Result, Scenario
from fides_bft.sim.simulation import simulate

__all__ = ["Result", "Scenario", "simulate"]
