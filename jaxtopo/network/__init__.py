"""A grid's graph and circuit in JAX: spanning trees, and voltages as functions of `b`."""
