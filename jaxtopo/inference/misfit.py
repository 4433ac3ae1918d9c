"""Whether the best topology explains the readings, and at which buses it does not.

Fitted scales swell to cover a fault, and so hide it. The test therefore fits them once more with the worst
few buses and lines set free, keeps them within what meters and loads can do, and measures every residual
against the result.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.likelihoods.field.base import Residuals
from jaxtopo.likelihoods.field.evidence import Evidence
from jaxtopo.likelihoods.field.scales import Scales

_SUSPECTS = 3
# A band counts as at most this many samples and meters, since a wrong variance shows in all alike.
_MOST_SAMPLES, _MOST_METERS = 4, 40
# In nats, beyond the logarithm of the number of places. A heavy-tailed load step seldom reaches it.
_LIMIT = 20.0
# Factors on variances: one bus's load against the usual, noise against its ceiling, fixed errors against
# those of a class 0.5 meter.
_BUSY_LOAD, _MOST_NOISE, _MOST_FIXED_ERROR = 3.0, 2.0, 16.0
# The linear model itself is no better than this, in squared voltage.
_MODEL_ERROR = 1e-4
# It also leaves out the losses: up to these shares of the largest drop squared, at a bus and across a line.
_LOSSES = (0.25, 0.5)


def slack_for(evidence: Evidence, residuals: Residuals) -> Float[Array, "bands places"]:
    """Variance that sets the most surprising buses and lines free."""
    grid = evidence.grid
    suspects = min(_SUSPECTS, 1 + grid.n_buses // 12)
    parts = jnp.split(_surprise(evidence, residuals), [grid.n_buses])
    chosen = jnp.concatenate([part >= jax.lax.top_k(part, suspects)[0][-1] for part in parts])
    seen = chosen[None] & (residuals.precision > 0)
    return jnp.where(seen, 30 * (1 + residuals.ratio) / residuals.precision, 0)


def yardstick(evidence: Evidence, trimmed: Scales, whole: Scales) -> Scales:
    """The scales to test against, from those fitted with slack and without.

    The fixed error is the one fitted without, so that a tap or a badly calibrated meter costs the mean its
    weight, and does not condemn the fit.
    """
    floor = jnp.log(_MODEL_ERROR**2 / evidence.white)
    noise = jnp.maximum(jnp.minimum(trimmed.noise, math.log(_MOST_NOISE)), floor)
    noise = noise.at[0].set(jnp.minimum(whole.noise[0], math.log(_MOST_FIXED_ERROR)))
    busy = math.log(_BUSY_LOAD)
    return trimmed._replace(
        noise=noise,
        load=trimmed.load + busy,
        even=trimmed.even + busy,
        unexplained=trimmed.unexplained + busy,
    )


def standing_out(evidence: Evidence, residuals: Residuals, trimmed: Residuals) -> Residuals:
    """`residuals`, with those of lines measured against what is left once the worst places have slack.

    A fault sits on one line. Loads that are shared out otherwise than assumed bend the voltage along a whole
    feeder, which thousands of meters can see, and which is no reason to doubt the topology.
    """
    buses = evidence.grid.n_buses
    rarity = math.log(residuals.ratio.shape[1]) / np.array(evidence.counts)[:, None]
    by_chance = 1 + 2 * np.sqrt(rarity) + 2 * rarity
    background = jnp.maximum(1, trimmed.ratio[:, buses:].max(axis=1, keepdims=True) / (2 * by_chance))
    return residuals._replace(ratio=residuals.ratio.at[:, buses:].divide(background))


def misfit_by_bus(evidence: Evidence, residuals: Residuals) -> Float[Array, " buses"]:
    """The surprise at each bus or on its lines, as a share of the most that a good fit shows."""
    grid = evidence.grid
    # Thousands of meters see the losses along a heavily loaded feeder, which are no fault of the topology.
    doubt = jnp.outer(evidence.second_order, np.repeat(_LOSSES, (grid.n_buses, grid.n_lines)) ** 2)
    residuals = residuals._replace(ratio=residuals.ratio / (1 + residuals.precision * doubt))
    surprise = _surprise(evidence, residuals)
    buses, lines = jnp.split(surprise, [grid.n_buses])
    # A line counts for both its ends, and a little more for the one that is surprising itself.
    local = 0.95 * buses.at[grid.ends].max(lines[:, None]) + 0.05 * buses
    # A little too much at every bus is as telling as far too much at one.
    meters = evidence.metered.sum()
    average = residuals.ratio[:, : grid.n_buses].sum(axis=1, keepdims=True) / meters
    spread = jnp.minimum(meters, _MOST_METERS) * _surprise(evidence, residuals._replace(ratio=average))[0]
    return (
        local * jnp.maximum(1, spread / jnp.maximum(local.max(), 1e-9)) / (_LIMIT + math.log(len(surprise)))
    )


def _surprise(evidence: Evidence, residuals: Residuals) -> Float[Array, " places"]:
    """The nats that a free variance in each band would gain at each place."""
    ratio = jnp.maximum(residuals.ratio, 1)
    return 0.5 * jnp.dot(np.minimum(evidence.counts, _MOST_SAMPLES), ratio - 1 - jnp.log(ratio))
