"""Synthetic runs: homes, a full AC power flow, and meters."""

from jaxtopo.simulation.cases import Scenario, simulate
from jaxtopo.simulation.households import Households
from jaxtopo.simulation.meters import Meters

__all__ = ["Households", "Meters", "Scenario", "simulate"]
