"""The likelihood of real readings for any `b`: radial, meshed or fractional."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.likelihoods.field.base import BandedLikelihood
from jaxtopo.likelihoods.field.evidence import Evidence, Variances
from jaxtopo.likelihoods.gaussian import gaussian_terms
from jaxtopo.network.response import bus_matrices

_Prepared = tuple[Variances, Float[Array, "bands width 3 buses"]]


class FieldLikelihood(BandedLikelihood):
    """The negative log-density of real readings, by frequency band, on the meshed linear model.

    It allows for meter noise, rounding and fixed errors, moving sources and taps, correlated loads,
    unloaded and unmetered buses, gaps, and metered power. docs/posterior.md states the model. Call
    `fit(b)` on a plausible topology first: the scales start from a rough guess.

    Args:
        grid: The candidate lines.
        load_spectrum: The loads' moments; None for `LoadSpectrum.from_grid`.
        readings: Voltages, with NaN for none, and any metered power.
        noise_pu: A known floor on the standard deviation of the noise, for all meters or for each.
        impedance_pu: Resistances and reactances in place of `grid.impedance_pu`, to differentiate by.
    """

    if TYPE_CHECKING:  # Type checkers would otherwise make a new constructor from the fields.
        __init__ = BandedLikelihood.__init__

    @staticmethod
    def prepare(
        evidence: Evidence, variances: Variances, impedance: Float[Array, "2 lines"], *, reused: bool
    ) -> _Prepared:
        # Only taps have a random drop, but a test of fit takes derivatives by that of every line.
        drop = variances.drop[:, evidence.grid.tapped] if reused else variances.drop
        return variances._replace(drop=drop), evidence.blocks(max(evidence.widths))[0]

    def terms(self, prepared: _Prepared, b: Float[Array, " lines"]) -> Float[Array, " 2"]:
        grid, metered = self.evidence.grid, self.evidence.metered
        r, x = bus_matrices(grid, b, self.impedance_pu, meshed=True)
        # How each bus follows a voltage in series with each line, and so the voltage of each source.
        start, end = grid.ends.T
        across = (r + 1j * x)[:, start] - (r + 1j * x)[:, end]
        series = (across * (b / (2 * (self.impedance_pu[0] + 1j * self.impedance_pu[1])))[None]).real
        sources = np.flatnonzero(grid.source)
        follows = jnp.eye(grid.n_buses)[:, sources] - series @ grid.incidence()[:, sources]
        series = series if prepared[0].drop.shape[1] == grid.n_lines else series[:, grid.tapped]
        r, x, series, follows = (m * metered[:, None] for m in (r, x, series, follows))

        def band(arrays: tuple[Variances, Array, Array]) -> Float[Array, " 2"]:
            v, columns, count = arrays
            pp, qq, pq = v.own[:, None]
            shared = r @ v.shared[:, 0].T + x @ v.shared[:, 1].T
            left = [
                r * pp + x * pq,
                r * pq + x * qq,
                shared,
                follows * v.source[None, sources],
                series * v.drop[None],
            ]
            covariance = jnp.hstack(left) @ jnp.hstack([r, x, shared, follows, series]).T
            residual = columns[:, 0].T - r @ columns[:, 1].T - x @ columns[:, 2].T
            return gaussian_terms(covariance + jnp.diag(jnp.where(metered, v.noise, 1)), residual, count)

        return jax.lax.map(band, (*prepared, jnp.array(self.evidence.counts, dtype=float))).sum(axis=0)
