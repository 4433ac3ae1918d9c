"""Topology verification for power distribution grids, in JAX."""
