"""What the dense and the radial form share: their arguments, and the fit of their scales."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxtopo.arrays import checked, require
from jaxtopo.costs import Cost
from jaxtopo.grid import Grid
from jaxtopo.likelihoods.field.evidence import Evidence, Variances
from jaxtopo.likelihoods.field.scales import Scales, improve
from jaxtopo.likelihoods.gaussian import LOG_2PI
from jaxtopo.loads import LoadSpectrum
from jaxtopo.network.response import line_impedances
from jaxtopo.readings import Readings

_MIN_GAIN = 0.5


class BandedLikelihood(Cost):
    """A sum of Gaussian terms over the bands of `Evidence`. A form says how it computes them."""

    evidence: Evidence
    scales: Scales
    impedance_pu: Float[Array, "2 lines"]
    _prepared: PyTree

    def __init__(
        self,
        grid: Grid,
        load_spectrum: LoadSpectrum | None,
        readings: Readings,
        *,
        noise_pu: ArrayLike = 0.0,
        impedance_pu: ArrayLike | None = None,
    ) -> None:
        readings.require_grid(grid)
        require(readings.observed, lambda seen: seen.sum(axis=0).max() >= 2, "no bus has two readings")
        loads = LoadSpectrum.from_grid(grid) if load_spectrum is None else load_spectrum
        checked("the load spectrum's mean", loads.mean, (2, grid.n_buses))
        noise = checked("noise_pu", noise_pu, (), (grid.n_buses,))
        self.evidence = _gather(grid, readings, loads, noise)
        self.impedance_pu = line_impedances(grid, impedance_pu)
        self.scales = Scales.initial(len(self.evidence.counts))
        self._prepared = _prepare(type(self), self.evidence, self.scales, self.impedance_pu)

    @staticmethod
    @abc.abstractmethod
    def prepare(
        evidence: Evidence, variances: Variances, impedance: Float[Array, "2 lines"], *, reused: bool
    ) -> PyTree:
        """The work that all topologies share; `reused` says whether more than one will follow."""

    @abc.abstractmethod
    def terms(self, prepared: PyTree, b: Float[Array, " lines"]) -> Float[Array, " 2"]:
        """½ Σ log|Σ| and ½ Σ yᵀΣ⁻¹y, over all coefficients."""

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        b = checked("b", b, (self.evidence.grid.n_lines,))
        constant = 0.5 * LOG_2PI * sum(self.evidence.counts) * self.evidence.metered.sum()
        return self.terms(self._prepared, b).sum() + constant

    def with_scales(self, scales: Scales) -> Self:
        """The same likelihood at other scales."""
        prepared = _prepare(type(self), self.evidence, scales, self.impedance_pu)
        return eqx.tree_at(lambda old: (old.scales, old._prepared), self, (scales, prepared))

    def fit(self, b: ArrayLike, *, steps: int = 20) -> Self:
        """The same likelihood with its load scales and noise level fitted, taking `b` for the topology."""
        b = checked("b", b, (self.evidence.grid.n_lines,))
        return self.with_scales(fit_at(self, b, steps)[0])


_gather = eqx.filter_jit(Evidence)


@eqx.filter_jit
def _prepare(form: type[BandedLikelihood], evidence: Evidence, scales: Scales, impedance: Array) -> PyTree:
    return form.prepare(evidence, evidence.variances(scales), impedance, reused=True)


class Residuals(NamedTuple):
    """What the model leaves unexplained, by band: mean squares of standardized residuals, one if it fits.

    A bus's residual is its reading less what all the others predict. A line's is the like for a voltage in
    series with it. Where nothing can be seen, they are zero.
    """

    buses: Float[Array, "bands buses"]
    lines: Float[Array, "bands lines"]

    @classmethod
    def zeros(cls, evidence: Evidence) -> "Residuals":
        """No residuals at all, in the right shapes."""
        bands, grid = len(evidence.counts), evidence.grid
        return cls(jnp.zeros((bands, grid.n_buses)), jnp.zeros((bands, grid.n_lines)))


@eqx.filter_jit
def fit_at(likelihood: BandedLikelihood, b: Float[Array, " lines"], steps: int) -> tuple[Scales, Residuals]:
    """The scales that fit topology `b`, from those of `likelihood` on, and the residuals at the last step."""
    # Fitted scales count as constants: reverse mode cannot pass through the loop that finds them.
    likelihood, b = jax.lax.stop_gradient((likelihood, b))
    evidence = likelihood.evidence

    def terms(variances: Variances) -> Float[Array, " 2"]:
        return likelihood.terms(
            likelihood.prepare(evidence, variances, likelihood.impedance_pu, reused=False), b
        )

    def ratio(slopes: Float[Array, "2 bands places"]) -> Float[Array, "bands places"]:
        seen = slopes[0] > 1e-9 * slopes[0].max(axis=1, keepdims=True)
        return jnp.where(seen, -slopes[1] / jnp.where(seen, slopes[0], 1), 0)

    def step(carry: tuple[Scales, Residuals, Array, Array]) -> tuple[Scales, Residuals, Array, Array]:
        scales, _, _, count = carry
        variances, pull_back = jax.vjp(evidence.variances, scales)
        slopes = jax.jacrev(terms)(variances)
        scales, gain = improve(scales, *jax.vmap(pull_back)(slopes))
        return scales, Residuals(ratio(slopes.noise), ratio(slopes.drop)), gain, count + 1

    start = (likelihood.scales, Residuals.zeros(evidence), jnp.array(jnp.inf), jnp.zeros((), dtype=int))
    return jax.lax.while_loop(lambda carry: (carry[2] > _MIN_GAIN) & (carry[3] < steps), step, start)[:2]
