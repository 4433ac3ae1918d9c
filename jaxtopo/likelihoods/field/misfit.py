"""Whether a topology explains the readings, and at which buses it does not.

A meter's residual is its reading less what all the others predict, and a line's the like for a voltage in
series with it. Fitted parameters swell to cover a fault, and so hide it. A fault at a few meters shows once
their parameters are cut back to what is ordinary. One at all of them shows in a bound that owes nothing to
the fit: a model that is right predicts a meter at least as well as the most alike other meter does alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtopo.likelihoods.field.curvature import by_line_drops
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.physics.trees import open_lightest_lines

# In nats, beyond the logarithm of the number of places. A heavy-tailed load step seldom reaches it.
_LIMIT = 14.0
# A band counts as at most this many samples, since a wrong variance shows in all alike.
_MOST_SAMPLES = 4
# How many times worse than the most alike meter the model may predict, and how many standard errors more.
_WORSE, _CHANCE = 5.0, 2.0
# Beyond this many meters, the most alike is often a stranger with the same habits, by this power of them.
_CROWD, _HABITS = 100, 0.3
# If a quarter of the meters, and at least so many, are predicted worse at all, none can be trusted.
_FEWEST_OUTDONE = 4
# The share of the meters that must have a known phase for the others to be excused that.
_KNOWN_SHARE = 0.25
# Variances over that of the noise. Where three meters in four show this much of a service line, any meter may
# have any. Elsewhere it may have the second, plus the third times what those show.
_CLEAR, _OWN_ERRORS, _SERVICE_SPREAD = 1.5, 4.0, 70.0
# In logarithms of variance: a customer's load against its statistics.
_MOST_LOAD = 2.0
# A customer takes part in a shared pattern or does not, but seldom goes against it: by the first of these, or
# the second times the part that most have. One that all share, as the sun, is a mix with the other patterns.
# One that stands for a fault is shared by few. Only about so many readings show such parts on a healthy grid.
_AGAINST, _AGAINST_MOST, _AGAINST_READINGS = 0.3, 4.5, 200
# The linear model itself is no better than this, in squared voltage.
_MODEL_ERROR = 1e-4
# It also leaves out the losses: up to these shares of the largest drop squared, at a bus and across a line.
_LOSSES = (0.25, 0.5)
# The share of its own drop by which the worst recorded line of a healthy grid may be off.
_WORST_LENGTH = 0.7


class Slopes(NamedTuple):
    """A gradient: by a variance at each meter and then in series with each line, and by the lines' drops."""

    places: Float[Array, "bands places"]
    drops: Float[Array, "bands lines"]

    @classmethod
    def of(cls, model: FieldModel, slopes: Variances) -> "Slopes":
        """The parts of a gradient by all the variances."""
        places = jnp.hstack([slopes.noise, slopes.drop[:, : model.circuit.n_lines, 0]])
        return cls(places, by_line_drops(model.parameters.scales, slopes))

    @classmethod
    def zero(cls, model: FieldModel) -> "Slopes":
        """Before any gradient."""
        (bands, customers), lines = model.window.power.shape, model.circuit.n_lines
        return cls(jnp.zeros((bands, customers + lines)), jnp.zeros((bands, lines)))


def ordinary(model: FieldModel) -> Float[Array, " parameters"]:
    """The parameters to test against: as fitted, unless they give single meters what the rest do not have."""
    window, variances, (scales, factors) = model.window, model.variances(), model.parameters
    noise = window.counts[1:] @ (variances.noise - variances.errors)[1:]
    own, shared = (
        variances.service**2 * part for part in (variances.own[:, 0], (variances.shared[:, :, 0] ** 2).sum(1))
    )
    own, whole = (window.counts[1:] @ part[1:] / noise for part in (own + variances.errors, own + shared))
    quiet, part = (
        jnp.sort(jnp.where(window.metered, values, jnp.inf))[window.metered.sum() // share]
        for values, share in ((whole, 4), (1 + factors.exposure, 2))
    )
    shown = jnp.minimum(window.counts.sum() / _AGAINST_READINGS, 1) ** 2
    least = -1 - jnp.maximum(_AGAINST, _AGAINST_MOST * shown * part)
    # With metered power, a service line is known and not a matter of chance. An unknown phase is no fault.
    free = (quiet > _CLEAR) | window.measured[0] | model.customers.unknown_phase
    excess = ~free * jnp.log(jnp.maximum(1, own / (_OWN_ERRORS + _SERVICE_SPREAD * quiet)))
    cut = factors._replace(
        load=jnp.where(free, factors.load, jnp.minimum(factors.load, _MOST_LOAD)),
        exposure=jnp.where(free, factors.exposure, jnp.maximum(factors.exposure, least)),
        service=factors.service - excess,
        errors=factors.errors - excess,
    )
    return Parameters(scales, cut).vector()


def misfit_by_bus(
    model: FieldModel, b: Float[Array, " lines"], freedom: Slopes, whole: Slopes
) -> Float[Array, " buses"]:
    """How badly each bus's meters or lines are explained, as a share of the most that a good fit shows.

    The residuals follow from two gradients at `b`: `freedom` of ½ log|Σ| alone, and `whole` of the cost.
    """
    circuit, window, customers = model.circuit, model.window, len(model.window.metered)
    seen = freedom.places > 1e-12 * freedom.places.max(axis=1, keepdims=True)
    slope = jnp.where(seen, freedom.places, 1)
    variance = jnp.maximum(window.counts, 1)[:, None] / (2 * slope)
    power = seen * variance * (1 - whole.places / slope)

    at_bus, across_line = (window.second_order[:, None] * share**2 + _MODEL_ERROR**2 for share in _LOSSES)
    across_line += _WORST_LENGTH**2 * freedom.drops / slope[:, customers:]
    allowed = variance + jnp.hstack([jnp.repeat(at_bus, customers, axis=1), across_line])
    ratio = jnp.maximum(power / allowed, 1)
    surprise = 0.5 * jnp.minimum(window.counts, _MOST_SAMPLES) @ (ratio - 1 - jnp.log(ratio))
    meters, lines = jnp.split(
        surprise / (_LIMIT + jnp.log(window.metered.sum() + circuit.n_lines)), [customers]
    )
    outdone = _outdone(model, power[:, :customers], at_bus)

    buses = jnp.zeros(circuit.n_buses).at[model.customers.bus].max(jnp.maximum(meters, outdone))
    lines *= open_lightest_lines(circuit.loops, b).closed()
    # A line counts for both its ends, and a little more for the one that is surprising itself.
    return 0.95 * buses.at[circuit.ends].max(lines[None]) + 0.05 * buses


def _outdone(
    model: FieldModel, power: Float[Array, "bands customers"], losses: Float[Array, "bands 1"]
) -> Float[Array, " customers"]:
    """Each meter's residual over its distance from the most alike other, as a share of what is allowed."""
    window, unknown = model.window, model.customers.unknown_phase
    # A meter of unknown phase is outdone by any neighbour on its own. That matters if no others can decide.
    excused = unknown & (jnp.sum(window.metered & ~unknown) >= _KNOWN_SHARE * window.metered.sum())
    judged, chance = window.metered & ~excused, jnp.exp(_CHANCE * jnp.sqrt(2 / window.counts[1:].sum()))
    chance *= jnp.maximum(1, window.metered.sum() / _CROWD) ** _HABITS

    def ratios(apart: Float[Array, "bands customers"]) -> Float[Array, " customers"]:
        weights = window.counts[1:] / (apart[1:] @ (1.0 * window.metered))
        return judged * (weights @ power[1:]) / (weights @ apart[1:]) / chance

    apart = window.apart + window.least_noise + window.gap_noise + losses
    # One pair can agree by chance, so it counts as no nearer than its noise. A quarter of all meters cannot.
    alone = ratios(apart + 2 * window.white) / _WORSE
    many = jnp.sort(ratios(apart))[::-1]
    many = many.at[jnp.maximum(judged.sum() // 4, _FEWEST_OUTDONE - 1)].get(mode="fill", fill_value=0)
    return jnp.maximum(alone, judged * (many > 1) * (many + alone))
