"""The model: everything random in it, from the loads' statistics, the readings' sizes and the parameters."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.constants import Constants
from jaxtopo.likelihoods.field.customers import Demand
from jaxtopo.likelihoods.field.parameters import Parameters, Scales
from jaxtopo.likelihoods.field.window import Window
from jaxtopo.measurements.bands import BANDS, Values
from jaxtopo.physics.linear import Kind
from jaxtopo.support.arrays import namespace, padded

_MEAN = (np.arange(BANDS) == 0)[:, None]
# The power that a step has in each band, for each unit of the voltage's own.
_STEP = np.array([0, 2, 0.6, 0.15, 0.02])[:, None]
# Where the fit starts: each part's variance as a share of what it is scaled by.
_FIRST = Scales._make([1, 0.3, 1, 0.02, 0.01, 0.3, 0.03, 0.003, 0.03, 0.1, 0.01, 1e-3, 0.1, 1])
# With fewer readings than meters, the likelihood has no bound as the noise goes to zero.
_LEAST_NOISE = 1e-3
_TINY = 1e-40


class Variances(NamedTuple):
    """All that an evaluator needs, besides the grid. A customer consumes p and q = `ratio` · p + the rest.

    Attributes:
        active: The variance of each customer's own p.
        reactive: That of the rest of its q.
        premises: The amplitude of its p in a load that its premises share.
        shared: That of its p and the rest of its q in each pattern that all share.
        expected: Its mean p, and the rest of its mean q. They belong to the first column of the first band.
        service: The resistance between it and its bus.
        noise: The variance of its meter's noise.
        drop: That of a voltage in series with each link: on each phase alone, and on all together.
        stretch: Each link's impedance over that of the records.
    """

    active: Float[Values, "bands customers"]
    reactive: Float[Values, "bands customers"]
    premises: Float[Values, "bands customers"]
    shared: Float[Values, "bands patterns 2 customers"]
    expected: Float[Values, "2 customers"]
    ratio: Float[Values, " customers"]
    service: Float[Values, " customers"]
    noise: Float[Values, "bands customers"]
    drop: Float[Values, "bands links 2"]
    stretch: Float[Values, " links"]


class Guess(NamedTuple):
    """The loads as the records or the meters have them. The fields are as in `Variances`, or as follows.

    Attributes:
        size: The variance of each p, be it metered or not.
        grouped: Whether the customer has premises in common with another.
    """

    size: Float[Array, "bands customers"]
    reactive: Float[Array, "bands customers"]
    shared: Float[Array, "bands patterns 2 customers"]
    mean: Float[Array, "2 customers"]
    ratio: Float[Array, " customers"]
    capacitor: Float[Array, " customers"]
    grouped: Bool[Array, " customers"]
    unknown_phase: Bool[Array, " customers"]


def guess_of(demand: Demand, window: Window, grouped: Values, unknown_phase: Values) -> Guess:
    """Every meter has some load, whatever the records say, and metered power sets the size of all."""
    xp, (has_p, has_q) = namespace(demand, window), window.measured
    pp, qq, pq = xp.moveaxis(demand.own, 1, 0)
    ratio = xp.clip(pq[1:].sum(axis=0) / (pp[1:].sum(axis=0) + _TINY), -1, 1)
    typical = pp.sum(axis=1, keepdims=True) / xp.maximum(xp.sum(pp[1] > 0), 1) + _TINY
    least = 0.02 * typical * window.metered[None]
    size, reactive = pp + least, xp.maximum(qq - ratio[None] ** 2 * pp, 0) + 0.05 * (pp + least)

    def level(power: Values) -> Values:
        """Against a typical customer, over all bands but the mean."""
        return window.counts[1:] @ (power / typical)[1:] / window.counts[1:].sum()

    shown, stated = level(window.load) * has_p, level(size) + _TINY
    overall = xp.where(has_p.any(), (shown.sum() + _TINY) / (stated @ has_p + _TINY), 1)
    factor = xp.where(_MEAN, 1, xp.where(has_p, shown / stated + 1e-3 * overall, overall)[None])

    def split(pair: Values) -> Values:
        """From p and q to p and the rest of q, without what is metered."""
        p, q = pair[..., 0, :], pair[..., 1, :]
        wide = (None,) * (p.ndim - 1)
        return xp.stack([p * ~has_p[wide], (q - ratio[wide] * p) * ~has_q[wide]], axis=-2)

    shared = split(demand.shared) * xp.sqrt(factor)[:, None, None]
    parts = size * factor + _TINY, reactive * factor, shared, split(demand.mean), ratio, demand.capacitor
    return Guess(*parts, grouped, unknown_phase)


def variances_of(
    guess: Guess, window: Window, kind: Int[Array, " links"], parameters: Parameters, constants: Constants
) -> Variances:
    """The model at these parameters."""
    xp, factors = namespace(guess, window, parameters, constants), parameters.factors
    has_p, has_q = window.measured
    logs = parameters.scales[:, None] + parameters.bands
    size = Scales(*(np.array(_FIRST)[:, None] * xp.exp(logs))[..., None])
    overall, each = xp.exp(parameters.scales[0]), xp.exp(factors.load)[None]

    own = guess.size * each * xp.where(has_p[None], size.unexplained, size.load)
    common = guess.grouped / (1 + xp.exp(-factors.premises - factors.together))
    # The mean is one observation. Given the exposures, or meters without error, a fit would match it exactly.
    sun = xp.where(
        _MEAN,
        0.7,
        xp.sqrt(size.sun) * xp.exp(factors.exposure)[None],
    )
    sun = sun * xp.sqrt(guess.size * overall) * ~has_p[None]
    shared = guess.shared * xp.sqrt(overall * size.shared * each)[:, None, None]
    mean = guess.mean * xp.sqrt(size.load[0, 0]) + window.mean_power
    reactive = guess.reactive * each * overall * xp.where(has_q[None], size.unexplained, size.reactive)

    # A service line is sized by the drop that it gives, which the meter shows whatever the size of the load.
    unknown = factors.load * ~has_p
    drop = factors.services + factors.service + constants.service_coupling * unknown
    load = guess.size[1] * xp.exp(unknown + parameters.scales[0] * ~has_p)
    service = xp.sqrt(0.5 * window.typical[1] * xp.exp(drop) / load) * window.metered

    changing = (
        window.typical[1] * (size.noise[1:2] + _LEAST_NOISE)
        + window.typical[:, None] * size.local
        + window.common[:, None] * (_STEP * size.timing + size.phase * guess.unknown_phase[None])
    )
    fixed = (size.gain + 0.25) * (2 * constants.gain_error) ** 2
    fixed = fixed + (0.5 * service * mean[0] * ~has_p)[None] ** 2
    fixed += constants.tap_error**2 * guess.unknown_phase[None]
    return Variances(
        active=own * (1 - common)[None],
        reactive=reactive + _MEAN * (0.5 * guess.capacitor[None]) ** 2,
        premises=xp.sqrt(own * common[None] + _TINY),
        shared=xp.concatenate([shared, padded(sun[:, None, None], 2, 2)], axis=1),
        expected=xp.stack([mean[0], mean[1] - guess.capacitor]),
        ratio=(guess.ratio + factors.ratio) * ~has_q,
        service=service,
        noise=window.noise + xp.where(_MEAN, fixed, changing * xp.exp(factors.noise)[None]),
        drop=_series_voltages(window, kind, size, xp.exp(factors.tap), constants),
        stretch=xp.exp(factors.length + factors.secondaries * (kind == Kind.SECONDARY)),
    )


def _series_voltages(
    window: Window,
    kind: Int[Array, " links"],
    size: Scales,
    each: Float[Array, " links"],
    constants: Constants,
) -> Float[Array, "bands links 2"]:
    """Sources and regulators move, and in the mean neither they nor a transformer's ratio are known."""
    xp = namespace(window, size, each)
    transformer, regulator, source, upstream = (
        (kind == one)[None] for one in (Kind.TRANSFORMER, Kind.REGULATOR, Kind.SOURCE, Kind.UPSTREAM)
    )
    taps, level = size.tap * each[None] * regulator, (2 * constants.tap_error) ** 2
    changing = [taps + size.imbalance * source, taps + size.source * source + size.upstream * upstream]
    fixed = [level * (regulator + 0.1 * source), level * (transformer | regulator | source | upstream)]
    by_band = jax.tree.map(
        lambda mean, rest: xp.where(_MEAN, mean, rest * window.common[:, None]), fixed, changing
    )
    return xp.stack(by_band, axis=-1)
