"""Whether chains have mixed: split R-hat and the effective sample size, as in Stan.

Each chain is cut in two. Ranks would change nothing, since a line has two states.
"""

from jaxtyping import Float

from jaxtopo.measurements.bands import Values
from jaxtopo.support.arrays import namespace


def r_hat(draws: Float[Values, "*batch chains draws lines"]) -> Float[Values, "*batch lines"]:
    """One for a line that never changes, and infinity for one that differs only from chain to chain."""
    xp, (_, within, whole) = namespace(draws), _spreads(draws)
    return xp.where(
        within > 0, xp.sqrt(whole / xp.where(within > 0, within, 1)), xp.where(whole > 0, xp.inf, 1)
    )


def effective_size(draws: Float[Values, "*batch chains draws lines"]) -> Float[Values, "*batch lines"]:
    """By Geyer's initial monotone sequence. All draws count for a line that never changes."""
    xp, (centred, within, whole) = namespace(draws), _spreads(draws)
    chains, length = centred.shape[-3:-1]
    power = (xp.abs(xp.fft.rfft(centred, 2 * length, axis=-2)) ** 2).mean(axis=-3)
    covariance = xp.fft.irfft(power, axis=-2)[..., : length - length % 2, :] / length
    correlation = 1 - (within[..., None, :] - covariance) / xp.where(whole > 0, whole, 1)[..., None, :]
    correlation = xp.concatenate([xp.ones_like(correlation[..., :1, :]), correlation[..., 1:, :]], axis=-2)
    pairs = xp.minimum.accumulate(correlation[..., ::2, :] + correlation[..., 1::2, :], axis=-2)
    time = xp.maximum(2 * xp.maximum(pairs, 0).sum(axis=-2) - 1, 1)
    return chains * length / xp.where(whole > 0, time, 1)


def _spreads(draws: Float[Values, "*batch chains draws lines"]) -> tuple[Values, Values, Values]:
    """The half chains less their means, the variance within them, and that of them all."""
    xp, length = namespace(draws), draws.shape[-2] // 2
    halves = xp.concatenate([draws[..., :length, :], draws[..., -length:, :]], axis=-3)
    means = halves.mean(axis=-2, keepdims=True)
    within = halves.var(axis=-2, ddof=1).mean(axis=-2)
    return halves - means, within, within * (1 - 1 / length) + means[..., 0, :].var(axis=-2, ddof=1)
