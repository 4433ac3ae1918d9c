"""How voltages answer injections, for any `b`, without factorizing an N-by-N matrix.

With P the path matrix of the reference tree, (Aᵀ dg(b/z) A)⁻¹ = Pᵀ M P, where M is diagonal plus a term
of twice the number of loops in rank. Each evaluation takes the loops of the heaviest tree under `b`.
Lines off that tree then enter by their admittance b/z and those on it by their impedance z/b, so that
values and derivatives stay exact at b = 0. docs/model.md has the derivation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxtopo.grid import Grid
from jaxtopo.physics.paths import path_sums, subtree_sums
from jaxtopo.physics.trees import Cotree, heaviest_tree
from jaxtopo.support.arrays import checked, namespace, require

ISLAND_LINK = 1e-6
"""Where `b` cuts buses off, they stay attached by this much, which keeps costs and gradients finite."""

_RAISED = 100 * ISLAND_LINK


class Response(NamedTuple):
    """M = dg(diagonal) + left @ right.T: from flows on the reference tree to drops across its lines."""

    diagonal: Inexact[Array, " nodes"]
    left: Inexact[Array, "nodes rank"]
    right: Inexact[Array, "nodes rank"]

    def __call__(self, flows: Inexact[Array, "nodes columns"]) -> Inexact[Array, "nodes columns"]:
        return self.diagonal[:, None] * flows + self.left @ (self.right.T @ flows)

    def parts(self) -> tuple["Response", "Response"]:
        """The real and the imaginary part of a complex response."""
        left = jnp.hstack([self.left.real, self.left.imag])
        return (
            Response(self.diagonal.real, left, jnp.hstack([self.right.real, -self.right.imag])),
            Response(self.diagonal.imag, left, jnp.hstack([self.right.imag, self.right.real])),
        )


def line_impedances(grid: Grid, impedance_pu: ArrayLike | None) -> Float[Array, "2 lines"]:
    """The grid's resistances and reactances, or a caller's own in their place."""
    values = grid.impedance_pu if impedance_pu is None else impedance_pu
    impedance = checked("impedance_pu", values, (2, grid.n_lines))
    require(impedance, lambda z: z > 0, "impedance_pu must be positive")
    return impedance


def response(grid: Grid, tree: Cotree, b: Float[Array, " lines"], z: Inexact[Array, " lines"]) -> Response:
    """The response of lines with real or complex impedances `z`, given the heaviest tree under `b`."""
    series = tree.closed() * z / linked(b)
    weighted = tree.loops * series
    around = weighted @ tree.loops.T
    circulation = jnp.linalg.solve(_loop_system(tree, b, z, around), jnp.diag(b[tree.open]).astype(z.dtype))

    rows = grid.graph.tree_line
    opened = jnp.where(rows[:, None] == tree.open, 1.0, 0.0)
    coupling = weighted[:, rows].T - opened @ around
    left = jnp.hstack([coupling, opened])
    right = -jnp.hstack([coupling @ circulation + opened, weighted[:, rows].T])
    return Response(series[rows], left, right)


def responses(
    grid: Grid, b: Float[Array, " lines"], impedance: Float[Array, "2 lines"], *, meshed: bool
) -> tuple[Response, Response]:
    """The responses behind R and X: of r and x apart, or with `meshed` the parts of that of r + jx."""
    tree = heaviest_tree(grid, b)
    r, x = 2 * impedance
    if meshed:
        return response(grid, tree, b, r + 1j * x).parts()
    return response(grid, tree, b, r), response(grid, tree, b, x)


def log_determinant(grid: Grid, b: Float[Array, " lines"], z: Float[Array, " lines"]) -> Float[Array, ""]:
    """log|Aᵀ dg(b/z) A|."""
    tree = heaviest_tree(grid, b)
    around = (tree.loops * (tree.closed() * z / linked(b))) @ tree.loops.T
    _, loops = jnp.linalg.slogdet(_loop_system(tree, b, z, around))
    return tree.closed() @ jnp.log(linked(b)) - jnp.log(z).sum() + loops


def voltage_sensitivities(
    grid: Grid, b: ArrayLike, *, meshed: bool = False
) -> tuple[Float[Array, "buses buses"], Float[Array, "buses buses"]]:
    """The paper's R(b) and X(b): squared voltage per injection, both per unit, with zeros at the sources."""
    return bus_matrices(grid, checked("b", b, (grid.n_lines,)), line_impedances(grid, None), meshed=meshed)


def bus_matrices(
    grid: Grid, b: Float[Array, " lines"], impedance: Float[Array, "2 lines"], *, meshed: bool
) -> tuple[Float[Array, "buses buses"], Float[Array, "buses buses"]]:
    """`voltage_sensitivities` for given impedances."""
    graph = grid.graph
    flows = subtree_sums(graph, jnp.eye(grid.n_radial))
    r, x = responses(grid, b, impedance, meshed=meshed)

    def at_buses(part: Response) -> Float[Array, "buses buses"]:
        return jnp.pad(path_sums(graph, part(flows)), (0, 1))[graph.node][:, graph.node]

    return at_buses(r), at_buses(x)


def linked(b: Float[Array, " lines"]) -> Float[Array, " lines"]:
    """`b`, but raised near zero, where it is `ISLAND_LINK`."""
    # The slope stays about one down to zero, so that a solver that lands there is led back.
    xp = namespace(b)
    b = xp.asarray(b)
    return xp.maximum(b + ISLAND_LINK * xp.maximum(1 - b / _RAISED, 0), ISLAND_LINK / 2)


def _loop_system(
    tree: Cotree,
    b: Float[Array, " lines"],
    z: Inexact[Array, " lines"],
    around: Inexact[Array, "loops loops"],
) -> Inexact[Array, "loops loops"]:
    return jnp.diag(z[tree.open]) + b[tree.open, None] * around
