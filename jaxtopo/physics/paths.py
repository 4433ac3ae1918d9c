"""Products with the path matrix P of the reference tree: P[i, j] is 1 if node j lies below node i."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxtopo.grid.graph import Graph

# Up to here one matrix product beats a running sum; beyond, the running sum keeps time and memory linear.
_DENSE_NODES = 256


def subtree_sums(graph: Graph, values: Inexact[Array, "nodes columns"]) -> Inexact[Array, "nodes columns"]:
    """P @ values: injections at the nodes become flows on their lines."""
    if len(graph.bus) <= _DENSE_NODES:
        return _path_matrix(graph) @ values
    running = jnp.pad(jnp.cumsum(values, axis=0), ((1, 0), (0, 0)))
    return running[graph.subtree_end] - running[:-1]


def path_sums(graph: Graph, values: Inexact[Array, "nodes columns"]) -> Inexact[Array, "nodes columns"]:
    """Pᵀ @ values: drops across the lines become voltages at the nodes."""
    if len(graph.bus) <= _DENSE_NODES:
        return _path_matrix(graph).T @ values
    return jnp.cumsum(values.at[graph.subtree_end].add(-values, mode="drop"), axis=0)


def line_drops(graph: Graph, values: Inexact[Array, "nodes columns"]) -> Inexact[Array, "nodes columns"]:
    """The inverse of `path_sums`: each node's value less its parent's."""
    return values - jnp.pad(values, ((0, 1), (0, 0)))[graph.parent]


def _path_matrix(graph: Graph) -> Float[Array, "nodes nodes"]:
    nodes = np.arange(len(graph.bus))
    return jnp.asarray(1.0 * ((nodes[:, None] <= nodes) & (nodes < graph.subtree_end[:, None])))
