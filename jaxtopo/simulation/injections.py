"""Bus loads, as sums of homes drawn from a pool."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxtopo.simulation.households import Households

MIN_HOMES, MAX_HOMES = 4, 10
PV_KW = 5.0
_LOAD_ANGLE = math.acos(0.95)
_INVERTER_POWER_FACTOR = 0.9


def draw_loads(
    key: PRNGKeyArray, households: Households, homes: Int[Array, " buses"], pv_share: float, days: int
) -> tuple[Float[Array, "times buses"], Float[Array, "times buses"], Float[Array, ""]]:
    """Net kW and kvar over `days` days, each with other draws from the pool, and the peak consumption."""
    keys = jax.random.split(key, 4)
    slots = (len(homes), MAX_HOMES)
    lived_in = jnp.arange(MAX_HOMES)[None] < homes[:, None]
    drawn = jax.random.randint(keys[0], (days, *slots), 0, households.p_kw.shape[1])
    p = households.p_kw.T[drawn].transpose(1, 2, 0, 3).reshape(*slots, -1) * lived_in[..., None]
    angle = jax.random.uniform(keys[1], p.shape, jnp.float32, -_LOAD_ANGLE, _LOAD_ANGLE)
    p, q = p.sum(axis=1).T, (p * jnp.tan(angle).astype(float)).sum(axis=1).T

    capacity = PV_KW * (lived_in & jax.random.bernoulli(keys[2], pv_share, slots)).sum(axis=1)
    sun = households.pv_pu.T[jax.random.randint(keys[3], (days,), 0, households.pv_pu.shape[1])].ravel()
    return p - jnp.outer(sun, capacity), q + jnp.outer(absorbed(sun), capacity), p.sum(axis=1).max()


def absorbed(output_pu: Float[Array, " times"]) -> Float[Array, " times"]:
    """An inverter's reactive intake: none up to half its capacity, then a power factor falling to 0.9."""
    power_factor = 1 - (1 - _INVERTER_POWER_FACTOR) * jnp.clip(2 * output_pu - 1, 0, 1)
    return output_pu * jnp.tan(jnp.arccos(power_factor))
