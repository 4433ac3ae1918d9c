"""Everything random in the model, from first guesses at its parts and the parameters that scale them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.likelihoods.field.circuit import Circuit
from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.demand import Demand
from jaxtopo.likelihoods.field.parameters import Factors, Parameters, Scales
from jaxtopo.likelihoods.field.window import Window

# Standard deviations at which the fit starts. Squaring doubles those of voltage magnitudes.
_FIXED_METER_ERROR = 2 * 0.005 / 3
_SOURCE_LEVEL = 2 * 0.03
_TAP_LEVEL = 2 * 0.04
_TAP_STEP, _TAP_RATE = 2 * 0.00625, 0.01
_PHASE_LEVEL = 2 * 0.01
_CLOCK_SKEW = 0.03
_LENGTH_ERROR = 0.05
_CAPACITOR_DOUBT = 0.5
# Shares of the variance that a meter alone sees, and of its white noise.
_SERVICE_SHARE, _TRANSFORMER_SHARE, _LOCAL_SHARE = 0.5, 0.1, 0.01
# The share of what all meters have in common that one source or regulator may make, and of that one phase.
_SOURCE_SHARE, _PHASE_SHARE = 0.3, 0.1
# Mean loads are known too roughly to take a service's drop out of the mean. This share of it is an error.
_MEAN_DROP = 0.5


class Variances(NamedTuple):
    """By band. A drop has two variances: of each phase alone, and of all together.

    Attributes:
        noise: Of each meter.
        errors: The part of that which is `local`, `timing` or `phase`.
        own: Of each customer's p and q, and their covariance.
        shared: Each customer's part in the shared patterns, which have unit variance.
        service: The resistance of each service line.
        transformer: That of each outlet's transformer.
        transformer_drop: The variance of the drop across it, beyond what that resistance gives.
        spread: Of the p and the q that lie evenly on a bus's phases.
        drop: Of the voltage in series with each link: a line's taps, a source, and what all share.
        stretch: Each line's impedance over that of the records.
        loading: What each bus adds to a line's flow: a variance, and an amplitude that adds up coherently.
        length: The variance of each line's relative error beyond `stretch`, as each of those two shows it.
    """

    noise: Float[Array, "bands customers"]
    errors: Float[Array, "bands customers"]
    own: Float[Array, "bands 3 customers"]
    shared: Float[Array, "bands patterns 2 customers"]
    service: Float[Array, "bands customers"]
    transformer: Float[Array, "bands outlets"]
    transformer_drop: Float[Array, "bands outlets"]
    spread: Float[Array, "bands 2 buses"]
    drop: Float[Array, "bands links 2"]
    stretch: Float[Array, " lines"]
    loading: Float[Array, "buses 2 bands"]
    length: Float[Array, "lines 2 bands"]


def variances_of(
    circuit: Circuit, customers: Customers, window: Window, demand: Demand, parameters: Parameters
) -> Variances:
    """The model at these parameters. Their factors may have a row for each band."""
    size = Scales(*jnp.exp(jnp.stack(parameters.scales))[..., None])
    logs = Factors(*map(jnp.atleast_2d, parameters.factors))
    factor = Factors(*map(jnp.exp, logs))
    mean, times = _is_mean(window), window.counts.sum()

    parts = jnp.stack([size.load, size.even, size.reactive, size.unexplained])[..., None]
    own = (parts * demand.own).sum(axis=0) * factor.load[:, None]
    count = demand.shared.shape[1]
    beyond = [jnp.ones_like(size.shared), *(count - 2) * [size.further_patterns], size.unrecorded_pattern]
    patterns = jnp.sqrt(size.shared * jnp.hstack(beyond[-count:]))
    part = 1 + np.eye(count)[None, -1, :, None] * logs.exposure[:, None]
    shared = (patterns[..., None] * part * jnp.sqrt(factor.load)[:, None])[:, :, None] * demand.shared

    # A resistance is sized by the drop that it gives, which the meters show whatever the size of the loads.
    load = (parts[:, 1, 0] * demand.own[:, 1, 0]).sum(axis=0)[None] * factor.load + window.load_power[1:2]
    drop, load = window.own_power[None] * demand.served[None] + 1e-40, load + 1e-30
    service = jnp.sqrt(_SERVICE_SHARE * factor.services * factor.service * drop / load) * demand.served[None]
    transformer = transformer_drop = jnp.zeros((len(mean), len(customers.outlet_bus)))
    if customers.shared is not None:
        each = jnp.stack(jnp.broadcast_arrays(drop, load, window.mean[None])) * demand.served[None, None]
        drops, loads, means = jax.ops.segment_sum(each.T, customers.outlet, len(customers.shared)).T + 1e-40
        squared = _TRANSFORMER_SHARE * factor.transformers * factor.transformer * drops / loads
        transformer = jnp.sqrt(squared) * customers.shared[None] * ~mean
        transformer_drop = squared * (_MEAN_DROP * means) ** 2 * customers.shared[None] * mean

    noise, errors = _meter_noise(customers, window, size, factor)
    capacitors = np.eye(2)[None, 1, :, None] * (_CAPACITOR_DOUBT * circuit.shunts_pu[None, :1]) ** 2
    length = _LENGTH_ERROR**2 * jnp.hstack([size.length, size.length_shared * size.shared]).T
    return Variances(
        errors=errors,
        noise=noise + errors + mean * (_MEAN_DROP * service * window.mean[None]) ** 2,
        own=own,
        shared=shared,
        service=~mean * service,
        transformer=transformer,
        transformer_drop=transformer_drop,
        spread=size.unrecorded[..., None] * demand.unrecorded + times * mean[..., None] * capacitors,
        drop=_series_voltages(circuit, window, size, factor),
        stretch=factor.length[0],
        loading=demand.loading,
        length=jnp.broadcast_to(length[None], (circuit.n_lines, *length.shape)),
    )


def _is_mean(window: Window) -> np.ndarray:
    return (np.arange(len(window.counts)) == 0)[:, None]


def frequency(window: Window) -> Float[np.ndarray, "bands 1"]:
    """The middle of each band, in radians per reading."""
    return np.where(_is_mean(window), 0, 0.75 * np.pi * 2.0 ** (1 - np.arange(len(window.counts))[:, None]))


def _meter_noise(
    customers: Customers, window: Window, size: Scales, factor: Factors
) -> tuple[Float[Array, "bands customers"], Float[Array, "bands customers"]]:
    """The noise that any meter has, and the errors that depend on how it is installed."""
    mean, common = _is_mean(window), window.common[:, None]
    white = jnp.where(mean, size.noise[1:2], size.noise) * factor.noise
    # The larger of the two, but smooth.
    white = window.white * jnp.sqrt(jnp.sqrt(white**4 + (window.least_noise / window.white) ** 4))
    # A meter's fixed error is a gain, so it scales the changes of the voltage as well as its mean.
    gain = size.noise[:1] * _FIXED_METER_ERROR**2 * window.power

    errors = (
        _LOCAL_SHARE * window.white * size.local
        + size.timing * (_CLOCK_SKEW * frequency(window)) ** 2 * common
    )
    phase = size.phase * jnp.where(mean, window.counts.sum() * _PHASE_LEVEL**2, _PHASE_SHARE * common)
    return white + window.gap_noise + gain, factor.errors * (errors + phase * customers.unknown_phase[None])


def _series_voltages(
    circuit: Circuit, window: Window, size: Scales, factor: Factors
) -> Float[Array, "bands links 2"]:
    """Those of the taps, of the sources, and of what the sources share."""
    mean, times, regulator = _is_mean(window), window.counts.sum(), circuit.regulator[None]
    moving, several = _SOURCE_SHARE * window.common[:, None], circuit.phases > 1
    level = jnp.where(mean, times * _SOURCE_LEVEL**2, moving)
    together = jnp.hstack([size.source * level * factor.source, size.upstream * level])
    apart = several * size.imbalance * jnp.where(mean, times * _PHASE_LEVEL**2, _PHASE_SHARE * moving)
    # A regulator undoes what moves upstream, and takes a whole step now and then, even if all is calm.
    stepping = moving + _TAP_RATE * _TAP_STEP**2 / np.where(mean, 1, frequency(window)) ** 2
    tap = jnp.where(mean, times * _TAP_LEVEL**2 * circuit.tapped[None], stepping * regulator * factor.tap)
    per_phase = several * jnp.where(regulator, 0.5, _PHASE_SHARE)
    taps = (size.tap * tap)[..., None] * jnp.stack([per_phase, 1 - per_phase], axis=-1)
    return jnp.hstack([taps, jnp.stack([jnp.broadcast_to(apart, together.shape), together], axis=-1)])
