"""Loads, as sums of homes drawn from a pool."""

import functools
import math
import operator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtopo.simulation.draws import parts_of_draw
from jaxtopo.simulation.households import Households

MIN_HOMES, MAX_HOMES = 4, 10
PV_KW = 5.0
_LOAD_ANGLE = math.acos(0.95)
_INVERTER_POWER_FACTOR = 0.9


def draw_loads(
    key: PRNGKeyArray,
    households: Households,
    homes: Int[Array, " sites"],
    pv_share: float,
    days: int,
    roofs: Float[Array, "sites slots"] | None = None,
) -> tuple[Float[Array, "times sites"], Float[Array, "times sites"], Float[Array, "times sites"]]:
    """Net kW and kvar over `days` days, each with other draws from the pool, and the kW before PV.

    A home has PV if its number in `roofs` is below `pv_share`. By default those are drawn too.
    """
    slots = (len(homes), MAX_HOMES)
    steps, pool = households.p_kw.shape
    home, angle, roof, weather = parts_of_draw(key, (*slots, days), (*slots, days * steps), slots, (days,))
    lived_in = jnp.arange(MAX_HOMES)[None] < homes[:, None]
    # An empty slot takes a home of its own, which uses nothing.
    chosen = jnp.where(lived_in[..., None], (home.exact() * pool).astype(int), pool)
    by_home = jnp.pad(households.p_kw.T, ((0, 1), (0, 0)))

    def site(draws: tuple[Array, Array]) -> tuple[Array, Array]:
        p = by_home[draws[0]].reshape(MAX_HOMES, -1)
        q = p * _small_tangent(draws[1] * (_LOAD_ANGLE / 2**31))
        # XLA vectorizes a sum that is written out, but not one along this axis.
        return functools.reduce(operator.add, p), functools.reduce(operator.add, q)

    p, q = (total.T for total in jax.lax.map(site, (chosen, angle.coarse())))

    capacity = PV_KW * (lived_in & ((roof.exact() if roofs is None else roofs) < pv_share)).sum(axis=1)
    sun = households.pv_pu.T[(weather.exact() * households.pv_pu.shape[1]).astype(int)].ravel()
    return p - jnp.outer(sun, capacity), q + jnp.outer(absorbed(sun), capacity), p


def _small_tangent(angle: Float[Array, "..."]) -> Float[Array, "..."]:
    """Lambert's continued fraction: exact to rounding up to 0.32 radians, and far quicker than `tan`."""
    square = angle**2
    odd, even = 135135 + square * (square * (378 - square) - 17325), square * (3150 - 28 * square) - 62370
    return angle * odd / (135135 + square * even)


def absorbed(output_pu: Float[Array, " times"]) -> Float[Array, " times"]:
    """An inverter's reactive intake: none up to half its capacity, then a power factor falling to 0.9."""
    power_factor = 1 - (1 - _INVERTER_POWER_FACTOR) * jnp.clip(2 * output_pu - 1, 0, 1)
    # The root is infinitely steep at zero, which would turn the derivative of a plain zero into NaN.
    absorbing = power_factor < 1
    sine = jnp.sqrt(jnp.where(absorbing, 1 - power_factor**2, 1))
    return jnp.where(absorbing, output_pu * sine / power_factor, 0)
