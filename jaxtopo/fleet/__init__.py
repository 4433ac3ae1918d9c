"""Many networks in one call: split the grid, sort the readings, verify each, and merge the answers."""

from jaxtopo.fleet.driver import verify

__all__ = ["verify"]
