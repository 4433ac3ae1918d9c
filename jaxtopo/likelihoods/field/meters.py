"""What the readings say about their own meters, whatever the topology."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtopo.bands import band_means, cosine_transform


def interpolate(values: Float[Array, " times"], known: Bool[Array, " times"]) -> Float[Array, " times"]:
    """`values`, with straight lines across the gaps and level ends; zeros if nothing is known."""
    times = jnp.arange(len(values))
    before = jax.lax.cummax(jnp.where(known, times, -1))
    after = jax.lax.cummin(jnp.where(known, times, len(values)), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == len(values), before, after)
    values = jnp.where(known, values, 0)
    first, last = (values[jnp.clip(end, 0, len(values) - 1)] for end in (before, after))
    return first + (last - first) * (times - before) / jnp.maximum(after - before, 1)


def fill_gaps(
    values: Float[Array, "times buses"], observed: Bool[Array, "times buses"]
) -> tuple[Float[Array, "times buses"], Float[Array, "bands buses"]]:
    """Each meter's gaps filled from the meter that is most like it, and the variance that this adds."""
    times, buses = values.shape
    metered = observed.any(axis=0)

    def filled() -> tuple[Array, Array]:
        # First from what all meters share, so that a partner has a value at every time.
        level = jnp.sum(values * observed, axis=0) / jnp.maximum(observed.sum(axis=0), 1)
        common = jnp.sum((values - level[None]) * observed, axis=1) / jnp.maximum(observed.sum(axis=1), 1)
        common = interpolate(common, observed.any(axis=1))[:, None]
        rough = common + jax.vmap(interpolate, 1, 1)(values - common, observed)

        def follow(bus: Array) -> tuple[Array, Array, Array]:
            known = observed[:, bus]
            apart = jnp.var(rough - rough[:, bus, None], axis=0, where=known[:, None])
            both_lack = jnp.mean(~observed & ~known[:, None], axis=0, dtype=float)
            # Where the partner has a gap too, the filling is only as good as the rough one.
            error = apart * jnp.mean(~known, dtype=float) + both_lack * jnp.var(rough[:, bus] - common[:, 0])
            partner = jnp.argmin(jnp.where(metered & (jnp.arange(buses) != bus), error, jnp.inf))
            offset = interpolate(values[:, bus] - rough[:, partner], known)
            return rough[:, partner] + offset, offset, both_lack[partner]

        def fill(bus: Array) -> tuple[Array, Array, Array]:
            gappy = metered[bus] & ~observed[:, bus].all()
            return jax.lax.cond(
                gappy, follow, lambda _: (values[:, bus], jnp.zeros(times), jnp.zeros(())), bus
            )

        def power(series: Float[Array, "times buses"]) -> Float[Array, "bands buses"]:
            bands = band_means(cosine_transform(series) ** 2)
            # The mean is as doubtful as the slowest band, and no band less so than the fastest.
            return jnp.maximum(bands.at[0].set(bands[-1]), bands[1:2])

        whole, offset, both_lack = jax.lax.map(fill, jnp.arange(buses))
        share = observed.mean(axis=0, keepdims=True, dtype=float)
        added = power(offset.T) * (1 - share) + power(rough - common) * both_lack[None]
        return jnp.where(observed, values, whole.T), 2 * added / jnp.maximum(share, 1 / times) ** 2

    def untouched() -> tuple[Array, Array]:
        return values, band_means(jnp.zeros_like(values))

    return jax.lax.cond((metered & ~observed.all(axis=0)).any(), filled, untouched)


def rounding_variance(
    voltage: Float[Array, "times buses"], observed: Bool[Array, "times buses"], bands: int
) -> Float[Array, "bands buses"]:
    """The variance of each meter's rounding, where repeated readings show its step, and else zero.

    While a reading stays the same its error does too, which moves the variance into the slow bands.
    """
    steps = jnp.abs(jnp.diff(jax.lax.stop_gradient(voltage), axis=0))
    valid = observed[1:] & observed[:-1]
    moved = valid & (steps > 1e-9)
    pairs, moves = valid.sum(axis=0), moved.sum(axis=0)
    rounded = pairs - moves >= jnp.maximum(2, 0.1 * pairs)
    step = jnp.where(rounded & (moves > 0), jnp.where(moved, steps, jnp.inf).min(axis=0), 0)
    # A meter that never moves may be as coarse as any other.
    step = jnp.where(rounded & (moves == 0), step.max(), step)
    stay = (pairs + 1) / (moves + 1)
    period = np.append(np.inf, 2.0 ** np.arange(bands - 1))[:, None]
    return step[None] ** 2 / 12 * jnp.minimum(stay[None], period)


def noise_ceiling(changes: Float[Array, "columns buses"], metered: Bool[Array, " buses"]) -> Float[Array, ""]:
    """About the largest variance of white noise that these coefficients leave room for.

    Loads move neighbouring meters together, so the median singular value is mostly noise. It is taken
    from at most 128 columns and buses, and scaled by the median of the Marchenko-Pastur law.
    """
    chosen = jnp.argsort(~metered, stable=True)[:128]
    block = (jax.lax.stop_gradient(changes) * metered[None])[-128:, chosen]
    sides = jnp.array([len(block), metered[chosen].sum()])
    short, long = jnp.maximum(sides.min(), 1), sides.max()
    squares = jnp.linalg.eigvalsh(block @ block.T if len(block) < len(chosen) else block.T @ block)[::-1]
    median = (squares[(short - 1) // 2] * squares[short // 2]).clip(0) ** 0.5
    return jnp.maximum(median / (long - short / 3), np.square(2e-7))
