"""Whether a topology explains the readings, and at which buses it does not.

Fitted parameters swell to cover a fault, and so hide it. The residuals are therefore measured against
parameters that are kept within what is ordinary, by the standard of the grid's other meters.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtopo.likelihoods.field.fit import Residuals
from jaxtopo.likelihoods.field.gaussian import drop_per_flow, flow_power, line_flows
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.network.trees import open_lightest_lines

# In nats, beyond the logarithm of the number of places. A heavy-tailed load step seldom reaches it.
_LIMIT = 14.0
# A band counts as at most this many samples, since a wrong variance shows in all alike.
_MOST_SAMPLES = 4
# On variances: a customer's load against its statistics, white noise against its ceiling, and fixed errors
# against those of class 0.5 meters.
_MOST_LOAD, _MOST_NOISE, _MOST_FIXED_ERROR = 8.0, 2.0, 16.0
# If a quarter of the meters have own errors of less than x times their noise, none has more than 1 + this·x².
# Service lines that stand clear of the noise may thus differ widely, but a lone one among none is no such.
_OWN_SPREAD = 4.0
# Over the noise: a ceiling, or own errors, this large show that there are service lines.
_PROVING_LIFT, _PROVING_SIZE = 2.5, 15.0
_SHORT_WINDOW = 64
# The linear model itself is no better than this, in squared voltage.
_MODEL_ERROR = 1e-4
# It also leaves out the losses: up to these shares of the largest drop squared, at a bus and across a line.
_LOSSES = (0.25, 0.5)
# The share of its own drop by which the worst recorded line of a healthy grid may be off.
_WORST_LENGTH = 0.7


def ordinary(model: FieldModel, fitted: Parameters) -> Parameters:
    """The parameters to test against: as fitted, but with no customer or meter far out."""
    window, variances = model.window, model.with_parameters(fitted).variances()
    load = variances.own[:, 0] + (variances.shared[:, :, 0] ** 2).sum(axis=1)
    own = window.pooled(variances.service**2 * load + variances.errors)[0]
    noise = (
        jnp.sum(window.pooled(variances.noise - variances.errors)[0] * window.metered) / window.metered.sum()
    )
    quiet = jnp.sort(jnp.where(window.metered, own, jnp.inf))[window.metered.sum() // 4] / noise
    # Service lines that were fitted to meters in the wrong places stay small, and do not lift the ceiling of
    # the noise, which needs no topology. Real ones do, unless they carry mostly the sun, and are then large.
    lift = window.white / noise
    # In a short window the fit's word is not taken for them at any size.
    unproven = ((lift < _PROVING_LIFT) & (quiet < _PROVING_SIZE)) | (window.counts.sum() <= _SHORT_WINDOW)
    quiet = jnp.where(unproven, jnp.minimum(quiet, jnp.maximum(lift - 1, 0.5) ** 2), quiet)
    excess = jnp.log(jnp.maximum(1, own / noise / (1 + _OWN_SPREAD * quiet**2)))
    # With metered power, a service line is known and not a matter of chance. An unknown phase is no fault.
    excess *= ~window.measured[0] & ~model.customers.unknown_phase

    scales, factors = fitted
    white = jnp.maximum(
        jnp.minimum(scales.noise, math.log(_MOST_NOISE)), jnp.log(_MODEL_ERROR**2 / window.white)
    )
    return Parameters(
        scales._replace(noise=white.at[0].set(jnp.minimum(scales.noise[0], math.log(_MOST_FIXED_ERROR)))),
        factors._replace(
            load=jnp.where(window.measured[0], factors.load, jnp.minimum(factors.load, math.log(_MOST_LOAD))),
            service=factors.service - excess,
            errors=factors.errors - excess,
        ),
    )


def misfit_by_bus(
    model: FieldModel, b: Float[Array, " lines"], residuals: Residuals
) -> Float[Array, " buses"]:
    """The surprise at each bus's meters or on its lines, as a share of the most that a good fit shows."""
    circuit, window = model.circuit, model.window
    customers = len(window.metered)
    at_meters, at_lines = (
        Residuals(*parts)
        for parts in zip(*(jnp.split(part, [customers], 1) for part in residuals), strict=True)
    )
    at_bus, across_line = (window.second_order[:, None] * share**2 for share in _LOSSES)
    meters = _surprise(model, at_meters, at_bus)
    lines = _surprise(model, at_lines, across_line + _WORST_LENGTH**2 * _own_drops(model, b))
    lines *= open_lightest_lines(circuit.loops, b).closed()
    buses = jnp.zeros(circuit.n_buses).at[model.customers.bus].max(meters)
    # A line counts for both its ends, and a little more for the one that is surprising itself.
    local = 0.95 * buses.at[circuit.ends].max(lines[None]) + 0.05 * buses
    return local / (_LIMIT + jnp.log(window.metered.sum() + circuit.n_lines))


def _surprise(
    model: FieldModel, residuals: Residuals, doubt: Float[Array, "bands #places"]
) -> Float[Array, " places"]:
    """The nats that a free variance in each band would gain at each place, beyond the variance `doubt`."""
    ratio = jnp.maximum(residuals.ratio / (1 + residuals.precision * doubt), 1)
    return 0.5 * jnp.minimum(model.window.counts, _MOST_SAMPLES) @ (ratio - 1 - jnp.log(ratio))


def _own_drops(model: FieldModel, b: Float[Array, " lines"]) -> Float[Array, "bands lines"]:
    """The power of the drop across each line of the heaviest tree, at the fitted loads."""
    circuit, window, variances = model.circuit, model.window, model.variances()
    coherent = (variances.shared[:, :, 0] ** 2).sum(axis=1) + window.load_power
    loading = jnp.stack([variances.own[:, 0], jnp.sqrt(coherent.at[0].add(window.mean**2) + 1e-60)])
    at_buses = jax.ops.segment_sum(loading.transpose(2, 0, 1), model.customers.bus, circuit.n_buses)
    flows, tree = (
        line_flows(circuit, at_buses.at[:, 0].add(variances.spread[:, 0].T)),
        open_lightest_lines(circuit.loops, b),
    )
    flows -= jnp.einsum("kl,kcb->lcb", tree.loops, flows[tree.open])
    return (
        (
            drop_per_flow(circuit, model.impedance_pu)[..., None]
            * flow_power(flows, jnp.full(flows.shape[-1], 1e-60))
        )
        .sum(axis=1)
        .T
    )
