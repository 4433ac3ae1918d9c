"""The covariance of readings that have not been taken: by a preset's errors, or by those that others show."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtopo.grid import BASE_KW, Grid
from jaxtopo.likelihoods import RadialFieldLikelihood
from jaxtopo.likelihoods.field.gaussian import reduce_to_core, terms
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.variances import Variances, frequency
from jaxtopo.measurements.bands import Values
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import as_measured
from jaxtopo.simulation import Meters
from jaxtopo.support.arrays import padded, to_jax
from jaxtopo.support.programs import stored

BANDS = np.array([1, 3])
"""The fastest octave holds half of a window, and this other one stands for the rest."""

_ROWS = 13
# In squared voltage: the least noise of any meter, and the step of what moves all meters at once.
_LEAST_NOISE, _COMMON_STEP = 2e-5, 4e-3
# The share of a typical customer's variance that any meter's may have beyond the statistics.
_EVEN = 0.1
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
    def of_fit(cls, model: FieldModel) -> "Conditions":
        """Those that some meters show."""
        fitted, demand = jax.device_get((model.variances(), model.demand))
        bands, metered = np.minimum(BANDS, len(fitted.own) - 1), np.asarray(model.window.metered)
        own, stated = fitted.own[bands, 0], demand.own[0, bands, 0]
        free = stated.sum(axis=0) > 0
        patterns = [(one[bands] ** 2).sum(axis=(1, 2, 3)) + 1e-40 for one in (fitted.shared, demand.shared)]
        load = own + np.asarray(model.window.load_power)[bands]
        return cls(
            own[:, free].sum(axis=1) / stated.sum(axis=1) if free.any() else np.ones(2),
            patterns[0] / patterns[1],
            np.median(fitted.noise[bands][:, metered], axis=1),
            np.median((fitted.service[bands] ** 2 * load)[:, metered], axis=1),
            Meters.preset("installed").length_error,
        )


class Covariances:
    """Those of some meters, under any radial topology."""

    def __init__(
        self, grid: Grid, loads: LoadSpectrum, meters: Sequence[Meter], conditions: Conditions
    ) -> None:
        # The readings give only shapes. Whatever else the model would take from them is replaced.
        blank = as_measured(1 + 1e-3 * np.random.default_rng(0).random((_ROWS, len(meters))), None, None)
        self._model = RadialFieldLikelihood(grid, loads, blank, meters=meters)
        self._variances, self._meters = _variances(self._model, conditions), len(meters)

    def precision(self, closed: Bool[np.ndarray, " lines"]) -> Float[np.ndarray, "bands meters meters"]:
        """The inverse of the covariance."""
        whole = np.asarray(_precision(self._model, self._variances, to_jax(1.0 * closed)))
        return whole[:, : self._meters, : self._meters]


def _variances(model: FieldModel, conditions: Conditions) -> Variances:
    circuit, demand = model.circuit, jax.device_get(model.demand)
    own = (demand.own[0] + _EVEN * demand.own[1] + demand.own[2])[BANDS] * conditions.own[:, None, None]
    # Sources and taps move far more than what tells two topologies apart, so any large variance will do.
    moving = np.pad(np.asarray(circuit.regulator), (0, circuit.n_sources + 1), constant_values=True)
    drop = np.multiply.outer(
        (_COMMON_STEP / 4 / frequency(model.window)[BANDS]) ** 2 * moving, [0.1 * (circuit.phases > 1), 1]
    )
    shared = demand.shared[BANDS] * np.sqrt(conditions.shared)[:, None, None, None]
    none = np.zeros((len(BANDS), len(model.customers.outlet_bus)))
    parts: dict[str, Values] = dict(  # noqa: C408
        noise=conditions.noise[:, None] + 0 * own[:, 0],
        errors=0 * own[:, 0],
        own=own,
        shared=shared,
        service=np.sqrt(conditions.service[:, None] / (own[:, 0] + BASE_KW**-8)) * demand.served,
        transformer=none,
        transformer_drop=none,
        spread=0 * demand.unrecorded[BANDS],
        drop=drop,
        stretch=np.ones(circuit.n_lines),
        loading=demand.loading[..., BANDS] * np.stack([conditions.own, np.sqrt(conditions.shared)]),
        length=np.full((circuit.n_lines, 2, len(BANDS)), (_RANDOM_LENGTH * conditions.length) ** 2),
    )
    return Variances(**jax.tree.map(to_jax, parts))


@stored
def _precision(
    model: FieldModel, variances: Variances, b: Float[Array, " lines"]
) -> Float[Array, "bands customers customers"]:
    """The gradient of ½ yᵀΣ⁻¹y is Σ⁻¹y, so one at the identity gives all of Σ⁻¹."""
    circuit = eqx.tree_at(lambda old: old.shunts_pu, model.circuit, 0 * model.circuit.shunts_pu)

    def cost(voltages: Float[Array, "customers bands customers"]) -> Float[Array, ""]:
        window = model.window._replace(
            columns=padded(voltages[:, :, None], 3, 2), band=jnp.arange(len(BANDS))
        )
        core = reduce_to_core(circuit, model.customers, window, variances, model.impedance_pu, model.angles)
        return 0.5 * terms(circuit, core, b, 0)[1].sum()

    identity = jnp.eye(len(model.customers.bus))
    return jax.grad(cost)(jnp.repeat(identity[:, None], len(BANDS), axis=1)).swapaxes(0, 1)
