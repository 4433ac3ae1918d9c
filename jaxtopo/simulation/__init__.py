"""Synthetic runs: homes, a full AC power flow, and meters."""

from jaxtopo.simulation.cases import Scenario, simulate
from jaxtopo.simulation.households import Households
from jaxtopo.simulation.meters import Meters
from jaxtopo.simulation.power_flow import PowerFlow, power_flow

__all__ = ["Households", "Meters", "PowerFlow", "Scenario", "power_flow", "simulate"]
