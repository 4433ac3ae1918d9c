"""The covariance of readings that have not been taken: by a preset's errors, or by those that others show."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtopo.grid import BASE_KW, Grid
from jaxtopo.likelihoods import RadialFieldLikelihood
from jaxtopo.likelihoods.field.parameters import Scales
from jaxtopo.likelihoods.field.problem import Problem
from jaxtopo.likelihoods.field.sparse import Sparse
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.likelihoods.field.window import Columns
from jaxtopo.measurements.bands import Values
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import as_measured
from jaxtopo.physics.linear import Kind
from jaxtopo.physics.trees import open_lightest_lines
from jaxtopo.simulation import Meters
from jaxtopo.support.arrays import padded, to_jax
from jaxtopo.support.programs import stored

BANDS = np.array([1, 3])
"""The fastest octave holds half of a window, and this other one stands for the rest."""

_ROWS = 13
# In squared voltage: the least noise of any meter, and the step of what moves all meters at once.
_LEAST_NOISE, _COMMON_STEP = 2e-5, 4e-3
# The middle of each of `BANDS`, in radians per reading.
_FREQUENCY = 0.75 * np.pi * 2.0 ** (1 - BANDS)
# The share of a line's error in length that looks like a random drop.
_RANDOM_LENGTH = 0.5


class Conditions(NamedTuple):
    """Sizes in each of `BANDS`, whatever the meters.

    Attributes:
        own: A factor on the variance of the loads, beyond their statistics.
        shared: One on that of their shared patterns.
        noise: The variance of a meter's noise.
        service: That of the drop across its service line.
        length: The standard deviation of the logarithm of true over recorded length.
    """

    own: Float[np.ndarray, " bands"]
    shared: Float[np.ndarray, " bands"]
    noise: Float[np.ndarray, " bands"]
    service: Float[np.ndarray, " bands"]
    length: float

    @classmethod
    def of_preset(cls, errors: Meters, loads: LoadSpectrum) -> "Conditions":
        """With loads as their statistics have them."""
        own, mean = np.asarray(loads.with_bands(BANDS.max() + 1).own)[BANDS, 0], np.asarray(loads.mean)[0]
        swing = np.median(own[:, mean > 0] / mean[mean > 0] ** 2, axis=1) if (mean > 0).any() else np.zeros(2)
        white = 4 * (errors.noise**2 + errors.resolution_pu**2 / 12) + _LEAST_NOISE**2
        noise = np.full(2, white + (errors.clock_skew * _COMMON_STEP) ** 2 / 6)
        return cls(np.ones(2), np.ones(2), noise, 4 * errors.service_drop**2 * swing, errors.length_error)

    @classmethod
    def of_fit(cls, problem: Problem) -> "Conditions":
        """Those that some meters show."""
        fitted, metered = problem.variances(), problem.window.metered
        scales, bands = problem.parameters.sizes, Scales(*problem.parameters.bands)
        load = np.where(problem.window.measured[0], problem.guess.size, fitted.active + fitted.premises**2)
        return cls(
            np.exp(scales.load + np.asarray(bands.load)[BANDS]),
            np.exp(scales.load + scales.shared + np.asarray(bands.shared)[BANDS]),
            np.median(fitted.noise[BANDS][:, metered], axis=1),
            np.median((fitted.service**2 * load)[BANDS][:, metered], axis=1),
            Meters.preset("installed").length_error,
        )


class Covariances:
    """Those of some meters, under any radial topology."""

    def __init__(
        self, grid: Grid, loads: LoadSpectrum, meters: Sequence[Meter], conditions: Conditions
    ) -> None:
        # The readings give only shapes. Whatever else the model would take from them is replaced.
        blank = as_measured(1 + 1e-3 * np.random.default_rng(0).random((_ROWS, len(meters))), None, None)
        likelihood = RadialFieldLikelihood(grid, loads, blank, meters=meters)
        problem, self._sparse, self._meters = (
            jax.device_get(likelihood.problem),
            likelihood.sparse,
            len(meters),
        )
        variances = _variances(problem, len(self._sparse.ratio), conditions)
        doubt = (
            4 * self._sparse.phases * (_RANDOM_LENGTH * conditions.length * np.hypot(*grid.impedance_pu)) ** 2
        )
        self._model = jax.tree.map(to_jax, (variances, problem.window.metered, doubt))

    def precision(self, closed: Bool[np.ndarray, " lines"]) -> Float[np.ndarray, "bands meters meters"]:
        """The inverse of the covariance."""
        variances, metered, doubt = self._model
        whole = np.asarray(_precision(self._sparse, variances, metered, doubt, to_jax(1.0 * closed)))
        return whole[:, : self._meters, : self._meters]


def _variances(problem: Problem, links: int, conditions: Conditions) -> Variances:
    guess, kind, own = problem.guess, problem.kind[:links], conditions.own[:, None]
    # Sources and taps move far more than what tells two topologies apart, so any large variance will do.
    moving = np.outer(
        (_COMMON_STEP / 4 / _FREQUENCY) ** 2, (kind >= Kind.REGULATOR) & (kind <= Kind.UPSTREAM)
    )
    active = guess.size[BANDS] * own
    parts: dict[str, Values] = dict(  # noqa: C408
        active=active,
        reactive=guess.reactive[BANDS] * own,
        premises=0 * active,
        shared=guess.shared[BANDS] * np.sqrt(conditions.shared)[:, None, None, None],
        expected=0 * guess.mean,
        ratio=guess.ratio,
        service=np.sqrt(conditions.service[0] / (active[0] + BASE_KW**-8)) * problem.window.metered,
        noise=conditions.noise[:, None] + 0 * active,
        drop=np.multiply.outer(moving, [0.1, 1]),
        stretch=np.ones(links),
    )
    return Variances(**parts)


@stored
def _precision(
    sparse: Sparse,
    variances: Variances,
    metered: Bool[Array, " customers"],
    doubt: Float[Array, " lines"],
    b: Float[Array, " lines"],
) -> Float[Array, "bands customers customers"]:
    """The gradient of ½ yᵀΣ⁻¹y is Σ⁻¹y, so one at the identity gives all of Σ⁻¹.

    A wrong length counts as a random drop, which is `doubt` times the variance of the line's flow.
    """
    links = len(variances.stretch)
    b = padded(b - 1, links) + 1
    tree, loads = (
        open_lightest_lines(sparse.loops, b),
        jax.ops.segment_sum(variances.active.T, sparse.customers.bus, len(sparse.place)),
    )
    flows = jax.vmap(sparse.flows, 1, 1)(loads)
    drop = padded(doubt, links)[:, None] * jnp.abs(flows - tree.loops.T @ flows[tree.open])

    def cost(voltage: Float[Array, "bands customers customers"]) -> Float[Array, ""]:
        core = sparse.reduced(jnp.ones((2, links)), 0, variances, Columns(voltage, None), metered)
        return 0.5 * sparse.terms(core._replace(drop=core.drop.at[:, 0].add(drop)), b, 0)[1].sum()

    precision: Array = jax.grad(cost)(jnp.tile(jnp.eye(len(metered)), (len(BANDS), 1, 1)))
    return precision
