"""Whether a topology explains the readings, and at which buses it does not.

Fitted parameters swell to cover a fault, and so hide it. There are two tests against that. One measures the
residuals against parameters that are kept within what is ordinary. The other needs no model at all: the grid
and all the other meters together should predict a meter at least as well as any one other meter does.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtopo.likelihoods.field.fit import Residuals
from jaxtopo.likelihoods.field.gaussian import drop_power, line_flows
from jaxtopo.likelihoods.field.meters import nearest_meters
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.parameters import SPREADS, Factors, Parameters
from jaxtopo.network.trees import open_lightest_lines

# In nats, beyond the logarithm of the number of places. A heavy-tailed load step seldom reaches it.
_LIMIT = 20.0
# A band counts as at most this many samples, since a wrong variance shows in all alike.
_MOST_SAMPLES = 4
# An ordinary factor lies within this many standard deviations of its prior.
_ORDINARY = 3.0
# On variances: a customer's busy spell against its usual load, and fixed errors against class 0.5 meters'.
_BUSY_LOAD, _MOST_FIXED_ERROR = 3.0, 16.0
# The linear model itself is no better than this, in squared voltage.
_MODEL_ERROR = 1e-4
# It also leaves out the losses: up to these shares of the largest drop squared, at a bus and across a line.
_LOSSES = (0.25, 0.5)
# The share of its own drop by which the worst recorded line of a healthy grid may be off.
_WORST_LENGTH = 0.7
# The variance by which one other meter may beat the model, which knows the loads only by their statistics.
_NEIGHBOUR_MARGIN = 2.0


def ordinary(model: FieldModel, fitted: Parameters) -> Parameters:
    """The parameters to test against: as fitted, but with no element far out, and room for a busy spell."""
    scales, busy = fitted.scales, math.log(_BUSY_LOAD)
    noise = jnp.maximum(scales.noise, jnp.log(_MODEL_ERROR**2 / model.window.white))
    scales = scales._replace(
        noise=noise.at[0].set(jnp.minimum(scales.noise[0], math.log(_MOST_FIXED_ERROR))),
        **{name: getattr(scales, name) + busy for name in ("load", "even", "unexplained", "service")},
    )
    factors = (
        jnp.minimum(log, _ORDINARY * spread) for log, spread in zip(fitted.factors, SPREADS, strict=True)
    )
    return Parameters(scales, Factors(*factors))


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
    meters = jnp.maximum(_surprise(model, at_meters, at_bus), _outdone(model, at_meters))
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


def _outdone(model: FieldModel, residuals: Residuals) -> Float[Array, " customers"]:
    """The nats by which the most alike other meter, alone, predicts each meter better than the model does."""
    window = model.window
    voltage, weights = window.columns[:, :, 0], residuals.precision[window.band].T[..., None]
    columns, each = (part.reshape(len(voltage), -1) for part in jnp.broadcast_arrays(voltage, weights))
    apart = jnp.sum(
        weights * (voltage - voltage[nearest_meters(columns, each, window.metered)]) ** 2, axis=(1, 2)
    )
    # Rounding and filled gaps can make two meters agree better than their errors allow.
    floor = window.least_noise + window.gap_noise + _MODEL_ERROR**2
    by_neighbour = apart + window.counts @ (residuals.precision * floor)
    odds = (window.counts @ residuals.ratio + 1e-9) / (_NEIGHBOUR_MARGIN * by_neighbour + 1e-9)
    samples = jnp.minimum(window.counts, 2 * _MOST_SAMPLES).sum()
    return (window.metered.sum() > 1) * 0.5 * samples * jnp.log(jnp.maximum(odds, 1))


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
    return drop_power(circuit, model.impedance_pu, flows, jnp.full(flows.shape[-1], 1e-60)).sum(axis=1).T
