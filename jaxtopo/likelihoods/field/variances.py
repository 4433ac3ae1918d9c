"""Everything random in the model, from the window's shapes and the parameters' sizes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.likelihoods.field.circuit import Circuit
from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.likelihoods.field.window import Window

# Standard deviations at which the fit starts. Squaring doubles those of voltage magnitudes.
_FIXED_METER_ERROR = 2 * 0.005 / 3
_SOURCE_LEVEL = 2 * 0.03
_TAP_LEVEL = 2 * 0.04
_PHASE_LEVEL = 2 * 0.01
_UNEXPLAINED_SHARE = 0.1
_CLOCK_SKEW = 0.03
_LENGTH_ERROR = 0.05
_CAPACITOR_DOUBT = 0.5
# Shares of the variance that a meter alone sees.
_SERVICE_SHARE, _TRANSFORMER_SHARE = 0.5, 0.1


class Variances(NamedTuple):
    """By band. A drop has two variances: of each phase alone, and of all together.

    Attributes:
        noise: Of each meter.
        errors: The part of that which is `local`, `timing` or `phase`.
        own: Of each customer's p and q, and their covariance.
        shared: Each customer's part in the shared patterns, which have unit variance.
        exposure: What a unit of its factor `exposure` adds to the first of them.
        service: The resistance of each service line.
        transformer: That of each outlet's transformer.
        transformer_drop: The variance of the drop across it, beyond what that resistance gives.
        spread: Of the p and the q that lie evenly on a bus's phases.
        drop: Of the voltage in series with each link: a line's taps, a source, and what all share.
        stretch: Each line's impedance over that of the records.
        loading: What each bus adds to a line's flow: a variance, and an amplitude that adds up coherently.
        length: The variance of a line's relative error, as each of those two shows it.
    """

    noise: Float[Array, "bands customers"]
    errors: Float[Array, "bands customers"]
    own: Float[Array, "bands 3 customers"]
    shared: Float[Array, "bands patterns 2 customers"]
    exposure: Float[Array, "bands customers"]
    service: Float[Array, "bands customers"]
    transformer: Float[Array, "bands outlets"]
    transformer_drop: Float[Array, "bands outlets"]
    spread: Float[Array, "bands 2 buses"]
    drop: Float[Array, "bands links 2"]
    stretch: Float[Array, " lines"]
    loading: Float[Array, "buses 2 bands"]
    length: Float[Array, "lines 2 bands"]


def variances_of(circuit: Circuit, customers: Customers, window: Window, parameters: Parameters) -> Variances:
    """The model at these parameters."""
    size = jax.tree.map(lambda log: jnp.exp(log)[:, None], parameters.scales)
    factor = jax.tree.map(lambda log: jnp.exp(log)[None], parameters.factors)
    bands, times = len(window.counts), window.counts.sum()
    mean = (np.arange(bands) == 0)[:, None]
    source = circuit.source

    def at_buses(values: Float[Array, "customers ..."]) -> Float[Array, "buses ..."]:
        return jax.ops.segment_sum(values, customers.bus, circuit.n_buses)

    # A meter stands at a customer, whatever the statistics say of that bus.
    served = window.metered & ~source[customers.bus]
    present = (window.metered | (customers.share > 0)) & ~source[customers.bus]
    typical = window.own.sum(axis=2, keepdims=True) / present.sum()
    own = size.load[..., None] * window.own + 0.5 * size.even[..., None] * typical * served[None, None]
    own = own.at[:, 1].add(0.02 * size.reactive * window.own[:, 0])
    rest = _UNEXPLAINED_SHARE**2 * size.unexplained[..., None] * (window.own + 0.1 * typical)
    p, q = window.measured
    own = jnp.where(jnp.stack([~p, ~q, ~p & ~q])[None], own, 0)
    own = factor.load[None] * (own + jnp.where(jnp.stack([p, q, p & q])[None], rest, 0))
    patterns = jnp.sqrt(size.shared * jnp.hstack([1 + 0 * size.shared, size.pattern_2, size.pattern_3]))[
        :, :, None, None
    ]
    # The strongest pattern is mostly the sun, and who has panels is seldom well recorded.
    usual = jnp.sqrt(jnp.sum(window.shared[:, 0, 0] ** 2, axis=1, keepdims=True) / present.sum() + 1e-60)
    stature = jnp.sqrt((window.own[1, 0] + 0.1 * typical[1, 0] * served) / typical[1, 0] + 1e-60)[None]
    unmeasured = jnp.sqrt(factor.load) * jnp.stack([~p, ~p & ~q])
    exposure = patterns[:, 0, 0] * usual * stature * unmeasured[:1]
    shared = patterns * window.shared * unmeasured[None, None]
    shared = shared.at[:, 0, 0].add(exposure * parameters.factors.exposure[None])

    # Loads that the records lack. Were they put between two lines of a loop, which is otherwise an exact
    # tie, the mere guess of them would say which of the two is open.
    occupied = at_buses(1.0 * (window.metered | (window.own[1, 0] > 0))) > 0
    anywhere = occupied | jnp.ones(circuit.n_buses, dtype=bool).at[circuit.ends[:, circuit.on_loop]].set(
        False
    )
    spread = (
        0.1
        * size.unrecorded[..., None]
        * typical[:, :2]
        * (anywhere * present.sum() / len(source))[None, None]
    )
    spread = spread.at[0, 1].add(times * (_CAPACITOR_DOUBT * circuit.shunts_pu[0]) ** 2)

    def at_outlets(values: Float[Array, "bands customers"]) -> Float[Array, "bands outlets"]:
        return jax.ops.segment_sum((values * served[None]).T, customers.outlet, len(customers.outlet_bus)).T

    # A resistance is sized by the drop that it gives, which the meters show whatever the size of the loads.
    load = own[:, 0] + window.load_power + 1e-30
    seen = window.pooled(window.own_power)
    drop = jnp.where(p[None], seen * load / window.pooled(load), window.own_power) + 1e-30
    service = jnp.sqrt(_SERVICE_SHARE * size.service * factor.service * drop / load) * served[None]
    transformer = jnp.zeros((bands, len(customers.outlet_bus)))
    if customers.shared is not None:
        squared = _TRANSFORMER_SHARE * size.transformer * factor.transformer
        transformer = (
            jnp.sqrt(squared * (at_outlets(drop) + 1e-30) / (at_outlets(load) + 1e-30))
            * customers.shared[None]
        )

    white = window.white * size.noise.at[0].set(size.noise[1]) * factor.noise
    frequency = np.where(mean, 0, 0.75 * np.pi * 2.0 ** (1 - np.arange(bands)[:, None]))
    errors = 0.01 * window.white * size.local + size.timing * (_CLOCK_SKEW * frequency) ** 2 * window.power
    phase = size.phase * jnp.where(mean, times * _PHASE_LEVEL**2, 0.1 * window.power)
    errors = factor.errors * (errors + phase * customers.unknown_phase[None])
    noise = (
        window.white * ((white / window.white) ** 4 + (window.least_noise / window.white) ** 4) ** 0.25
        + window.gap_noise
        # A meter's fixed error is a gain, so it scales the changes of the voltage as well as its mean.
        + size.noise[0, 0] * _FIXED_METER_ERROR**2 * window.power
        + errors
        # Mean loads are known too roughly to take a service line's drop out of the mean.
        + mean * (0.5 * service[1:2] * window.mean[None]) ** 2
    )

    moving, several = 0.3 * window.common[:, None], circuit.phases > 1
    level = jnp.where(mean, times * _SOURCE_LEVEL**2, moving)
    together = jnp.hstack([size.source * level * factor.source, size.upstream * level])
    apart = several * size.imbalance * jnp.where(mean, times * _PHASE_LEVEL**2, 0.1 * moving)
    regulator = circuit.regulator[None]
    tap = size.tap * jnp.where(
        mean, times * _TAP_LEVEL**2 * circuit.tapped[None], moving * regulator * factor.tap
    )
    per_phase = several * jnp.where(regulator, 0.5, 0.1)

    coherent = (window.shared[:, :, 0] ** 2).sum(axis=1) + mean * window.mean[None] ** 2
    loading = jnp.stack([window.own[:, 0] + 0.1 * typical[:, 0] * served[None], jnp.sqrt(coherent + 1e-60)])
    return Variances(
        noise=noise,
        errors=errors,
        own=own,
        shared=shared,
        exposure=exposure,
        service=~mean * service,
        transformer=~mean * transformer,
        transformer_drop=mean * (0.5 * transformer[1:2] * at_outlets(window.mean[None])) ** 2,
        spread=spread,
        drop=jnp.stack(
            [
                jnp.hstack([per_phase * tap, jnp.broadcast_to(apart, together.shape)]),
                jnp.hstack([(1 - per_phase) * tap, together]),
            ],
            axis=-1,
        ),
        stretch=jnp.ones(circuit.n_lines),
        loading=at_buses(loading.transpose(2, 0, 1)),
        length=jnp.broadcast_to(
            _LENGTH_ERROR**2 * jnp.hstack([size.length, size.length_shared * size.shared]).T[None],
            (circuit.n_lines, 2, bands),
        ),
    )
