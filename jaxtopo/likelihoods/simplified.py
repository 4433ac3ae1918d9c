"""The paper's simplified model, which is convex in `b`."""

from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtopo.costs import Cost
from jaxtopo.errors import unknown_name
from jaxtopo.grid import Grid
from jaxtopo.grid.model import MIN_IMPEDANCE_PU
from jaxtopo.likelihoods.gaussian import LOG_2PI
from jaxtopo.measurements.loads import LoadStatistics
from jaxtopo.measurements.readings import Readings
from jaxtopo.physics.response import line_impedances, log_determinant
from jaxtopo.support.arrays import checked, require

# Σ_α is singular at an unloaded bus. Such a bus gets this share of the mean variance, which also has to
# cover the error of the common ratio.
_UNLOADED_SHARE = 0.05


class SimplifiedLikelihood(Cost):
    """Voltage steps as draws of N(0, X Σ_α X): one ratio α = r/x for all lines, and no noise.

    The value is their negative log-density: T/2 times the paper's f̃, plus a constant. It is convex, and
    holds for meshed grids as it stands.

    Args:
        grid: The candidate lines.
        load_statistics: Σp, Σq and Σpq, which give Σ_α = α²Σp + Σq + α(Σpq + Σpqᵀ).
        readings: Complete readings of every bus but the sources. There may be fewer than buses.
        ratio: α, or `"mean"` or `"median"` of the ratios of the lines that have both r and x.
        impedance_pu: Resistances and reactances in place of `grid.impedance_pu`, to differentiate by.
    """

    grid: Grid = eqx.field(static=True)
    ratio: Float[Array, ""]
    _reactance: Float[Array, " lines"]
    _quadratic: Float[Array, "lines lines"]
    _constant: Float[Array, ""]
    _samples: int = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        load_statistics: LoadStatistics,
        readings: Readings,
        *,
        ratio: Literal["mean", "median"] | ArrayLike = "mean",
        impedance_pu: ArrayLike | None = None,
    ) -> None:
        r, x = line_impedances(grid, impedance_pu)
        self.grid = grid
        self.ratio = _common_ratio(ratio, (r / x)[_real_lines(grid)])
        self._reactance = 2 * x
        self._samples = readings.samples

        p, q, pq = load_statistics.at_nodes(grid)
        overlap, log_determinant = _load_terms(grid, self.ratio**2 * p + q + self.ratio * (pq + pq.T))
        require(
            log_determinant, np.isfinite, "the load covariance is singular; shrink it toward its diagonal"
        )
        steps = readings.differences(grid).T
        currents = (steps[grid.ends[:, 0]] - steps[grid.ends[:, 1]]) / self._reactance[:, None]
        # The trace term is bᵀQb with Q = (A Σ_α⁻¹ Aᵀ) ∘ (A Σ̂ Aᵀ), scaled by the reactances.
        self._quadratic = overlap * (currents @ currents.T)
        self._constant = 0.5 * self._samples * (log_determinant + grid.n_radial * LOG_2PI)

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        b = checked("b", b, (self.grid.n_lines,))
        fit = 0.5 * b @ (self._quadratic @ b)
        return fit - self._samples * log_determinant(self.grid, b, self._reactance) + self._constant

    def curvature(self) -> Float[Array, " lines"]:
        """About the diagonal of the Hessian near a topology: a scaling for `ProjectedGradient`."""
        return jnp.diag(self._quadratic) + self._samples


def _real_lines(grid: Grid) -> Bool[np.ndarray, " lines"]:
    """The lines whose ratio means something, which that of an ideal switch or a pure resistor does not."""
    real = grid.impedance_pu.min(axis=0) > MIN_IMPEDANCE_PU
    return np.asarray(real | ~real.any())


def _common_ratio(ratio: str | ArrayLike, ratios: Float[Array, " lines"]) -> Float[Array, ""]:
    if not isinstance(ratio, str):
        given = checked("ratio", ratio, ())
        require(given, lambda a: a > 0, "ratio must be positive")
        return given
    if ratio not in ("mean", "median"):
        raise unknown_name("ratio", ratio, ("mean", "median"))
    return jnp.mean(ratios) if ratio == "mean" else jnp.median(ratios)


def _load_terms(
    grid: Grid, covariance: Float[Array, " nodes"] | Float[Array, "nodes nodes"]
) -> tuple[Float[Array, "lines lines"], Float[Array, ""]]:
    """A Σ_α⁻¹ Aᵀ and log|Σ_α|."""
    incidence = jnp.asarray(grid.incidence()[:, grid.graph.bus])
    variance = covariance if covariance.ndim == 1 else jnp.diag(covariance)
    filler = jnp.where(variance > 0, 0, _UNLOADED_SHARE * variance.mean())
    if covariance.ndim == 1:
        return (incidence / (variance + filler)[None]) @ incidence.T, jnp.log(variance + filler).sum()
    factor = jnp.linalg.cholesky(covariance + jnp.diag(filler))
    white = solve_triangular(factor, incidence.T, lower=True)
    return white.T @ white, 2 * jnp.log(jnp.diag(factor)).sum()
