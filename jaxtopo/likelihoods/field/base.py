"""What the dense and the radial form share: their arguments, and the fit of their scales."""

import abc
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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
        return _value(self, checked("b", b, (self.evidence.grid.n_lines,)))

    def with_scales(self, scales: Scales) -> Self:
        """The same likelihood at other scales."""
        prepared = _prepare(type(self), self.evidence, scales, self.impedance_pu)
        return eqx.tree_at(lambda old: (old.scales, old._prepared), self, (scales, prepared))

    def fit(self, b: ArrayLike, *, steps: int = 20) -> Self:
        """The same likelihood with its load scales and noise level fitted, taking `b` for the topology."""
        b = checked("b", b, (self.evidence.grid.n_lines,))
        return self.with_scales(fit_at(self, b, self.scales, Residuals.zeros(self.evidence).ratio, steps)[0])


_gather = eqx.filter_jit(Evidence)


@eqx.filter_jit
def _value(likelihood: BandedLikelihood, b: Float[Array, " lines"]) -> Float[Array, ""]:
    constant = 0.5 * LOG_2PI * sum(likelihood.evidence.counts) * likelihood.evidence.metered.sum()
    return likelihood.terms(likelihood._prepared, b).sum() + constant


@eqx.filter_jit
def _prepare(form: type[BandedLikelihood], evidence: Evidence, scales: Scales, impedance: Array) -> PyTree:
    return form.prepare(evidence, evidence.variances(scales), impedance, reused=True)


class Residuals(NamedTuple):
    """What the model leaves unexplained at each place, which is a bus or, after all buses, a line.

    A bus's residual is its reading less what all the others predict. A line's is the like for a voltage in
    series with it.

    Attributes:
        ratio: The mean square of the standardized residuals, about one where the model fits.
        precision: One over their variance. Where it is zero, nothing can be seen, and `ratio` is zero too.
    """

    ratio: Float[Array, "bands places"]
    precision: Float[Array, "bands places"]

    @classmethod
    def zeros(cls, evidence: Evidence) -> "Residuals":
        """No residuals at all, in the right shapes."""
        return cls(*jnp.zeros((2, len(evidence.counts), evidence.grid.n_buses + evidence.grid.n_lines)))


@eqx.filter_jit
def fit_at(
    likelihood: BandedLikelihood,
    b: Float[Array, " lines"],
    scales: Scales,
    slack: Float[Array, "bands places"],
    steps: int | Array,
) -> tuple[Scales, Residuals]:
    """The scales that fit topology `b`, from `scales` on, and the residuals before the last step.

    `slack` is variance added at each place, so that a fault there does not inflate the scales.
    """
    # Fitted scales count as constants: reverse mode cannot pass through the loop that finds them.
    likelihood, b, scales, slack = jax.lax.stop_gradient((likelihood, b, scales, slack))
    evidence = likelihood.evidence
    at_buses, at_lines = jnp.split(slack, [evidence.grid.n_buses], axis=1)

    def terms(variances: Variances) -> Float[Array, " 2"]:
        loosened = variances._replace(noise=variances.noise + at_buses, drop=variances.drop + at_lines)
        return likelihood.terms(
            likelihood.prepare(evidence, loosened, likelihood.impedance_pu, reused=False), b
        )

    def residuals(slopes: Variances) -> Residuals:
        freedom, energy = jnp.concatenate([slopes.noise, slopes.drop], axis=2)
        seen = freedom > 1e-12 * freedom.max(axis=1, keepdims=True)
        precision = 2 * freedom / np.array(evidence.counts)[:, None]
        return Residuals(jnp.where(seen, -energy / freedom, 0), jnp.where(seen, precision, 0))

    def step(carry: tuple[Scales, Residuals, Array, Array]) -> tuple[Scales, Residuals, Array, Array]:
        scales, _, _, count = carry
        variances, pull_back = jax.vjp(evidence.variances, scales)
        slopes = jax.jacrev(terms)(variances)
        scales, gain = improve(scales, *jax.vmap(pull_back)(slopes))
        return scales, residuals(slopes), gain, count + 1

    start = (scales, Residuals.zeros(evidence), jnp.array(jnp.inf, dtype=float), jnp.zeros((), dtype=int))
    return jax.lax.while_loop(lambda carry: (carry[2] > _MIN_GAIN) & (carry[3] < steps), step, start)[:2]
