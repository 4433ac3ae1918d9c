"""The paper's detailed model, for radial and for meshed grids."""

from typing import TYPE_CHECKING, ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxtopo.costs import Cost
from jaxtopo.grid import Grid
from jaxtopo.likelihoods.gaussian import LOG_2PI, gaussian_terms
from jaxtopo.measurements.loads import LoadStatistics
from jaxtopo.measurements.readings import Readings
from jaxtopo.physics.paths import line_drops, subtree_sums
from jaxtopo.physics.response import Response, line_impedances, responses
from jaxtopo.support.arrays import checked, require

# With neither load nor noise at a bus, Σ(b) is singular. Such a bus gets this share of the mean variance.
_UNLOADED_SHARE = 1e-4

Flows: TypeAlias = tuple[tuple[Float[Array, "nodes nodes"], Float[Array, "nodes nodes"]], ...]
"""The covariance of the active and reactive flows, in blocks."""


class DetailedLikelihood(Cost):
    """Voltage steps as independent draws of N(0, Σ(b)), Σ = RΣpR + XΣqX + RΣpqX + XΣpqᵀR + dg(noise).

    The value is their negative log-density: T/2 times the paper's f, plus a constant.

    Args:
        grid: The candidate lines.
        load_statistics: Σp, Σq and Σpq.
        readings: Complete readings of every bus but the sources. There may be fewer than buses.
        noise_variance: The variance of the noise on a step of squared voltage, for all buses or for each.
        impedance_pu: Resistances and reactances in place of `grid.impedance_pu`, to differentiate by.
    """

    _meshed: ClassVar[bool] = False

    grid: Grid = eqx.field(static=True)
    impedance_pu: Float[Array, "2 lines"]
    # Everything below refers to the lines of the reference tree, not to the buses. That change of
    # variables has determinant one, and leaves Σ(b) quadratic in N to form.
    _flows: Flows
    _noise: Float[Array, "nodes nodes"]
    _drops: Float[Array, "nodes columns"]
    _samples: int = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        load_statistics: LoadStatistics,
        readings: Readings,
        *,
        noise_variance: ArrayLike = 0.0,
        impedance_pu: ArrayLike | None = None,
    ) -> None:
        graph = grid.graph
        noise = checked("noise_variance", noise_variance, (), (grid.n_buses,))
        require(noise, lambda n: n >= 0, "noise_variance cannot be negative")
        noise = jnp.broadcast_to(noise, grid.n_buses)[graph.bus]

        p, q, pq = (jnp.diag(m) if m.ndim == 1 else m for m in load_statistics.at_nodes(grid))
        silent = (jnp.diag(p + q) == 0) & (noise == 0)
        p = p + jnp.diag(silent * _UNLOADED_SHARE * jnp.diag(p).mean())
        p, q, pq = (subtree_sums(graph, subtree_sums(graph, m).T).T for m in (p, q, pq))

        self.grid = grid
        self.impedance_pu = line_impedances(grid, impedance_pu)
        self._flows = (p, pq), (pq.T, q)
        self._noise = line_drops(graph, line_drops(graph, jnp.diag(noise)).T)
        self._drops = line_drops(graph, readings.differences(grid).T[graph.bus])
        self._samples = readings.samples

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        b = checked("b", b, (self.grid.n_lines,))
        r, x = responses(self.grid, b, self.impedance_pu, meshed=self._meshed)
        covariance = _propagate(self._flows, r, x) + self._noise
        constant = 0.5 * self._samples * self.grid.n_radial * LOG_2PI
        return gaussian_terms(covariance, self._drops, jnp.asarray(float(self._samples))).sum() + constant


class MeshedLikelihood(DetailedLikelihood):
    """The detailed model with R + jX = 2 (Aᵀ dg(b/z) A)⁻¹, which also holds when loops are closed.

    It takes the arguments of `DetailedLikelihood`, and equals it on trees but not between them.
    """

    _meshed: ClassVar[bool] = True

    if TYPE_CHECKING:  # Type checkers would otherwise make a new constructor from the fields.
        __init__ = DetailedLikelihood.__init__


def _propagate(flows: Flows, r: Response, x: Response) -> Float[Array, "nodes nodes"]:
    """M F Mᵀ, for M = [r, x], using only thin products."""
    parts = (r, x)
    total = sum(
        u.diagonal[:, None] * flows[i][j] * v.diagonal[None]
        for i, u in enumerate(parts)
        for j, v in enumerate(parts)
    )
    reach = [jnp.hstack([block @ v.right for block, v in zip(row, parts, strict=True)]) for row in flows]
    partner = sum(
        u.diagonal[:, None] * reach[i] + u.left @ (u.right.T @ reach[i]) / 2 for i, u in enumerate(parts)
    )
    left = jnp.hstack([r.left, x.left])
    return total + jnp.hstack([partner, left]) @ jnp.hstack([left, partner]).T
