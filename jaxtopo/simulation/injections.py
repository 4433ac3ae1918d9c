"""Bus loads, as sums of homes drawn from a pool."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtopo.simulation.draws import uniform
from jaxtopo.simulation.households import Households

MIN_HOMES, MAX_HOMES = 4, 10
PV_KW = 5.0
_LOAD_ANGLE = math.acos(0.95)
_INVERTER_POWER_FACTOR = 0.9


def draw_loads(
    key: PRNGKeyArray,
    households: Households,
    homes: Int[Array, " buses"],
    pv_share: float,
    days: int,
    roofs: Float[Array, "buses slots"] | None = None,
) -> tuple[Float[Array, "times buses"], Float[Array, "times buses"], Float[Array, "times buses"]]:
    """Net kW and kvar over `days` days, each with other draws from the pool, and the kW before PV.

    A home has PV if its number in `roofs` is below `pv_share`. By default those are drawn too.
    """
    slots = (len(homes), MAX_HOMES)
    steps, pool = households.p_kw.shape
    home, angle, roof, weather = uniform(key, (*slots, days), (*slots, days * steps), slots, (days,))
    lived_in = jnp.arange(MAX_HOMES)[None] < homes[:, None]
    p = households.p_kw.T[(home * pool).astype(int)].reshape(*slots, -1) * lived_in[..., None]
    p, q = p.sum(axis=1).T, (p * jnp.tan(_LOAD_ANGLE * (2 * angle - 1))).sum(axis=1).T

    capacity = PV_KW * (lived_in & ((roof if roofs is None else roofs) < pv_share)).sum(axis=1)
    sun = households.pv_pu.T[(weather * households.pv_pu.shape[1]).astype(int)].ravel()
    return p - jnp.outer(sun, capacity), q + jnp.outer(absorbed(sun), capacity), p


def absorbed(output_pu: Float[Array, " times"]) -> Float[Array, " times"]:
    """An inverter's reactive intake: none up to half its capacity, then a power factor falling to 0.9."""
    power_factor = 1 - (1 - _INVERTER_POWER_FACTOR) * jnp.clip(2 * output_pu - 1, 0, 1)
    # The root is infinitely steep at zero, which would turn the derivative of a plain zero into NaN.
    absorbing = power_factor < 1
    sine = jnp.sqrt(jnp.where(absorbing, 1 - power_factor**2, 1))
    return jnp.where(absorbing, output_pu * sine / power_factor, 0)
