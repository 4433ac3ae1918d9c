"""What the readings say about their own meters, whatever the topology."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.measurements.bands import Values, band_means, band_of, cosine_transform
from jaxtopo.support.arrays import namespace, padded

# Standard deviations of a clock's error, in intervals.
_USUAL_SKEW, _MOST_SKEW = 0.1, 0.3
# Steps of white noise are correlated, which makes a regression on them less exact than it seems.
_STEP_CORRELATION = 1.5


def interpolate(
    values: Float[Values, "times meters"], known: Bool[Values, "times meters"]
) -> Float[Values, "times meters"]:
    """`values`, with straight lines across the gaps and level ends; zeros if nothing is known."""
    xp = namespace(values, known)
    length = len(values)
    times = np.arange(length)[:, None]
    running_max = np.maximum.accumulate if xp is np else jax.lax.cummax
    before = running_max(xp.where(known, times, -1))
    after = -running_max(xp.where(known, -times, -length)[::-1])[::-1]
    before, after = xp.where(before < 0, after, before), xp.where(after == length, before, after)
    values = xp.where(known, values, 0)
    first, last = (xp.take_along_axis(values, xp.clip(end, 0, length - 1), 0) for end in (before, after))
    return first + (last - first) * (times - before) / xp.maximum(after - before, 1)


def fill_gaps(
    values: Float[Values, "times meters"], observed: Bool[Values, "times meters"]
) -> tuple[Float[Values, "times meters"], Float[Values, "bands meters"]]:
    """Each meter's gaps filled from the meter that is most like it, and the variance that this adds."""
    xp = namespace(values, observed)
    metered = observed.any(axis=0)
    gappy = metered & ~observed.all(axis=0)

    def power(series: Float[Values, "times meters"]) -> Float[Values, "bands meters"]:
        bands = band_means(cosine_transform(series) ** 2)
        # The mean is as doubtful as the slowest band, and no band less so than the fastest.
        return xp.maximum(xp.concatenate([bands[-1:], bands[1:]]), bands[1:2])

    def filled() -> tuple[Values, Values]:
        # First from what all meters share, so that a partner has a value at every time.
        seen, unseen = 1.0 * observed, 1.0 * ~observed
        level = xp.sum(values * seen, axis=0) / xp.maximum(seen.sum(axis=0), 1)
        common = xp.sum((values - level[None]) * seen, axis=1) / xp.maximum(seen.sum(axis=1), 1)
        common = interpolate(common[:, None], observed.any(axis=1)[:, None])
        rough = common + interpolate(values - common, observed)
        centred, spread = rough - rough.mean(axis=0, keepdims=True), xp.var(rough - common, axis=0)

        def partner_of(meter: Int[Values, " some"]) -> Int[Values, " some"]:
            known, own = seen[:, meter].T, (seen * centred)[:, meter].T
            count = xp.maximum(known.sum(axis=1, keepdims=True), 1)
            squares = known @ centred**2 - 2 * own @ centred + (own**2).sum(axis=1, keepdims=True)
            apart = squares / count - ((known @ centred - own.sum(axis=1, keepdims=True)) / count) ** 2
            # Where the partner has a gap too, the filling is only as good as the rough one.
            error = apart * (len(values) - count) + (1 - known) @ unseen * spread[meter, None]
            others = metered[None] & (np.arange(len(metered))[None] != meter[:, None])
            return xp.argmin(xp.where(others, error, np.inf), axis=1)

        partner = _in_chunks(partner_of, len(metered), xp)
        offset = interpolate(values - rough[:, partner], observed)
        share, both_lack = seen.mean(axis=0)[None], (unseen * unseen[:, partner]).mean(axis=0)[None]
        added = gappy[None] * (power(offset) * (1 - share) + power(rough - common) * both_lack)
        whole = xp.where(observed, values, rough[:, partner] + offset)
        return whole, 2 * added / xp.maximum(share, 1 / len(values)) ** 2

    def untouched() -> tuple[Values, Values]:
        return values, xp.asarray(band_means(np.zeros(values.shape)))

    if xp is np:
        return filled() if gappy.any() else untouched()
    values, observed, metered = map(jnp.asarray, (values, observed, metered))
    return jax.lax.cond(gappy.any(), filled, untouched)


def _in_chunks(function: Values, count: int, xp: Values, size: int = 256) -> Int[Values, " count"]:
    """`function` of the indices below `count`, a few at a time, so that memory stays linear in them."""
    size = min(size, count)
    chunks = padded(np.arange(count), -(-count // size) * size).reshape(-1, size)
    found = np.array([function(chunk) for chunk in chunks]) if xp is np else jax.lax.map(function, chunks)
    return found.ravel()[:count]


def _nearest_meters(
    columns: Float[Values, "meters columns"], metered: Bool[Values, " meters"]
) -> Int[Values, " meters"]:
    """For each meter, the other that differs least from it."""
    xp, squares = namespace(columns, metered), (columns**2).sum(axis=1)

    def nearest(meter: Int[Values, " some"]) -> Int[Values, " some"]:
        others = metered[None] & (np.arange(len(metered))[None] != meter[:, None])
        return xp.argmin(xp.where(others, squares[None] - 2 * columns[meter] @ columns.T, np.inf), axis=1)

    return _in_chunks(nearest, len(metered), xp)


def distances(
    voltage: Float[Values, "times meters"], metered: Bool[Values, " meters"]
) -> Float[Values, "bands meters"]:
    """The power of the difference between each meter and the most alike other."""
    fast = voltage[-256:].T * (np.arange(len(voltage))[-256:] > 0)[None]
    return band_means((voltage - voltage[:, _nearest_meters(fast, metered)]) ** 2)


def own_power(
    apart: Float[Values, "bands meters"], metered: Bool[Values, " meters"], times: int
) -> Float[Values, " meters"]:
    """A first guess at the power that each meter alone sees in the fastest band, from its `distances`.

    White noise sets all meters about equally far apart, so what the closest quarter show does not count.
    """
    xp, count = namespace(apart, metered), metered.sum()
    spectrum = apart @ (1.0 * metered) / count + 1e-30
    level = xp.asarray(1.0 * np.bincount(band_of(times))[1:]) @ (apart / spectrum[:, None])[1:] / (times - 1)
    close = xp.sort(xp.where(metered, level, np.inf))[count // 4]
    return spectrum[1] * metered * (xp.maximum(level - close, 0) + 0.2 * close + 1e-3)


def align_clocks(
    values: Float[Values, "times meters"], phases: Float[Values, "meters phases"]
) -> Float[Values, "times meters"]:
    """`values` as if all clocks agreed. `phases` is each meter's part in each phase; zero if it is unread.

    A meter that reads late by a share τ of the interval holds τ times the next step of what its phase's
    meters share. The grid itself has no such lag, so τ is a regression that needs no topology. The τ are
    shrunk by how much of their spread is chance, which leaves meters with true clocks alone.
    """
    xp, read = namespace(values, phases), phases.sum(axis=1) > 0
    steps = xp.diff(values, axis=0)
    common = (steps @ phases / xp.maximum(phases.sum(axis=0), 1)[None]) @ phases.T
    common = xp.pad(common, ((1, 1), (0, 0)))
    ahead, behind = common[1:], common[:-1]
    # The regression is on steps, which are about white: those of the meter, on those of the slope.
    level, slope = common[1:-1], xp.diff(ahead + behind, axis=0) / 2

    def without_level(series: Float[Values, "steps meters"]) -> Float[Values, "steps meters"]:
        return series - level * ((series * level).sum(axis=0) / ((level**2).sum(axis=0) + 1e-30))[None]

    rest, slope = without_level(steps), without_level(slope)
    power = (slope**2).sum(axis=0) + 1e-30
    skew = (rest * slope).sum(axis=0) / power
    doubt = (
        _STEP_CORRELATION * ((rest - skew[None] * slope) ** 2).sum(axis=0) / max(len(steps) - 2, 1) / power
        + 1e-30
    )
    weights = read / (doubt + _USUAL_SKEW**2) ** 2
    spread = xp.clip(weights @ (skew**2 - doubt) / weights.sum(), 0, _MOST_SKEW**2)
    skew = xp.clip(read * skew * spread / (spread + doubt), -0.5, 0.5)[None]
    return values - skew * xp.where(skew > 0, ahead, behind)


def rounding_variance(
    voltage: Float[Values, "times meters"], observed: Bool[Values, "times meters"], bands: int
) -> Float[Values, "bands meters"]:
    """The variance of each meter's rounding, where repeated readings show its step, and else zero.

    While a reading stays the same its error does too, which moves the variance into the slow bands.
    """
    xp = namespace(voltage, observed)
    steps = xp.abs(xp.diff(voltage, axis=0))
    valid = observed[1:] & observed[:-1]
    moved = valid & (steps > 1e-9)
    pairs, moves = valid.sum(axis=0), moved.sum(axis=0)
    rounded = pairs - moves >= xp.maximum(2, 0.1 * pairs)
    step = xp.where(rounded & (moves > 0), xp.where(moved, steps, np.inf).min(axis=0), 0)
    # A meter that never moves may be as coarse as any other.
    step = xp.where(rounded & (moves == 0), step.max(), step)
    stay = (pairs + 1) / (moves + 1)
    period = np.append(np.inf, 2.0 ** np.arange(bands - 1))[:, None]
    return step[None] ** 2 / 12 * xp.minimum(stay[None], period)


def noise_ceiling(
    changes: Float[Values, "columns meters"], metered: Bool[Values, " meters"]
) -> Float[Values, ""]:
    """About the largest variance of white noise that these coefficients leave room for.

    Loads move neighbouring meters together, so the median singular value is mostly noise. It is taken
    from at most 128 columns and meters, and scaled by the median of the Marchenko-Pastur law.
    """
    xp = namespace(changes, metered)
    chosen = xp.argsort(~metered, stable=True)[:128]
    block = xp.asarray(changes * metered[None])[-128:, chosen]
    sides = xp.array([len(block), xp.asarray(metered)[chosen].sum()])
    short, long = xp.maximum(sides.min(), 1), sides.max()
    squares = xp.linalg.eigvalsh(block @ block.T if len(block) < len(chosen) else block.T @ block)[::-1]
    median = xp.maximum(squares[(short - 1) // 2] * squares[short // 2], 1e-60) ** 0.5
    return xp.maximum(median / (long - short / 3), np.square(2e-7))
