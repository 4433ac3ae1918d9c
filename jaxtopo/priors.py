"""Priors on the topology. Any JAX function of `b` is one; these are the common cases.

A prior returns a finite negative log-probability, up to a constant. Certainty belongs in the bounds of the
constraint, not in the cost.
"""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtopo.costs import Cost
from jaxtopo.errors import InputError
from jaxtopo.grid import Grid, Line
from jaxtopo.support.arrays import checked, namespace, require, to_jax


def default_probabilities(
    lines: Iterable[Line], *, switch: float = 0.5, line: float = 0.9
) -> Float[np.ndarray, " lines"]:
    """The probabilities of `BernoulliPrior.from_grid`."""
    usual = ((one.prior, switch if one.switch or not one.closed else line) for one in lines)
    return np.array([default if given is None else given for given, default in usual], dtype=float)


def movable(grid: Grid, *, switches_only: bool) -> Bool[np.ndarray, " lines"]:
    """The lines that could be open or closed: on a loop, and not pinned."""
    believed = default_probabilities(grid.lines, line=1.0 if switches_only else 0.9)
    return np.asarray(grid.on_loop & (believed > 0) & (believed < 1))


class BernoulliPrior(Cost):
    """Independent lines, line l closed with probability π_l: the cost is Σ b_l log((1 - π_l) / π_l).

    A probability of 0 or 1 adds no cost, and pins its line through `bounds()`, as in
    `Box(*prior.bounds())`. To learn the prior, fit `log_odds_open`, its only floating-point leaf.
    """

    log_odds_open: Float[Array, " lines"]
    # Which lines are surely closed, and which surely open. They are leaves only if a trace hid their values,
    # since `jax.grad` refuses leaves of booleans.
    _pins: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    _traced_pins: Bool[Array, "2 lines"] | None

    def __init__(self, probability: ArrayLike) -> None:
        closed = checked("probability", probability, (None,))
        require(closed, lambda p: (p >= 0) & (p <= 1), "probability must lie between 0 and 1")
        xp = namespace(closed)
        pins = xp.stack([xp.equal(closed, 1), xp.equal(closed, 0)])
        self._pins, self._traced_pins = (tuple(map(tuple, pins.tolist())), None) if xp is np else ((), pins)
        doubtful = xp.where(pins.any(axis=0), 0.5, closed)
        self.log_odds_open = to_jax(xp.log1p(-doubtful) - xp.log(doubtful))

    @property
    def surely_closed(self) -> Bool[Array, " lines"]:
        """The lines of probability one."""
        return to_jax(np.array(self._pins[0])) if self._traced_pins is None else self._traced_pins[..., 0, :]

    @property
    def surely_open(self) -> Bool[Array, " lines"]:
        """The lines of probability zero."""
        return to_jax(np.array(self._pins[1])) if self._traced_pins is None else self._traced_pins[..., 1, :]

    @classmethod
    def from_grid(cls, grid: Grid, *, switch: float = 0.5, line: float = 0.9) -> "BernoulliPrior":
        """The paper's prior: `switch` where a line has a switch or is recorded as open, else `line`.

        A line's own `prior` overrides both.
        """
        return cls(default_probabilities(grid.lines, switch=switch, line=line))

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return self.log_odds_open @ checked("b", b, self.log_odds_open.shape)

    def bounds(self) -> tuple[Float[Array, " lines"], Float[Array, " lines"]]:
        """The lower and upper bounds on `b` that pin the lines that are certain."""
        xp = namespace(self._traced_pins)
        return to_jax(xp.where(self.surely_closed, 1.0, 0.0)), to_jax(xp.where(self.surely_open, 0.0, 1.0))


class CountPrior(Cost):
    """About `mean` lines are closed, give or take `spread`: the cost is ½ ((Σb - mean) / spread)²."""

    mean: Float[Array, ""]
    spread: Float[Array, ""]

    def __init__(self, mean: ArrayLike, spread: ArrayLike = 1.0) -> None:
        self.mean = checked("mean", mean, ())
        self.spread = checked("spread", spread, ())
        require(self.spread, lambda s: s > 0, "spread must be positive; FixedSum holds an exact count")

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return 0.5 * ((checked("b", b, (None,)).sum() - self.mean) / self.spread) ** 2


class _PairPrior(Cost):
    _pairs: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    strength: Float[Array, ""] | Float[Array, " pairs"]
    _lines: int = eqx.field(static=True)

    def __init__(self, grid: Grid, pairs: list[tuple[str, str]], strength: ArrayLike = 5.0) -> None:
        if any(isinstance(pair, str) or len(set(pair)) != 2 or len(pair) != 2 for pair in pairs):
            raise InputError(f"each pair must hold the names of two different lines, but got {pairs}")
        self._pairs = tuple(tuple(map(grid.line_index, pair)) for pair in pairs)
        self.strength = checked("strength", strength, (), (len(pairs),))
        self._lines = grid.n_lines

    @property
    def pairs(self) -> Int[Array, "pairs 2"]:
        """The indices of the lines."""
        return jnp.array(self._pairs, dtype=int).reshape(-1, 2)

    def _states(self, b: Float[Array, " lines"]) -> Float[Array, "pairs 2"]:
        # JAX clamps an index that is out of range, so a short b would pass unnoticed.
        return checked("b", b, (self._lines,))[self.pairs]


class InterlockPrior(_PairPrior):
    """Of each pair of named lines, exactly one is closed: the cost is strength · Σ (b_i + b_j - 1)²."""

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return jnp.sum(self.strength * (self._states(b).sum(axis=1) - 1) ** 2)


class TogetherPrior(_PairPrior):
    """Each pair of named lines opens and closes as one: the cost is strength · Σ (b_i - b_j)²."""

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        first, second = self._states(b).T
        return jnp.sum(self.strength * (first - second) ** 2)


class LastStatePrior(Cost):
    """Each line has left its `last` state with probability c: the cost is Σ |b - last| log((1 - c) / c)."""

    last: Float[Array, " lines"]
    change_probability: Float[Array, ""] | Float[Array, " lines"]

    def __init__(self, last: ArrayLike, change_probability: ArrayLike = 0.05) -> None:
        self.last = checked("last", last, (None,))
        self.change_probability = checked("change_probability", change_probability, (), self.last.shape)
        require(self.last, lambda b: (b >= 0) & (b <= 1), "last must lie between 0 and 1")
        require(
            self.change_probability, lambda c: (c > 0) & (c < 1), "change_probability must lie inside (0, 1)"
        )

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        b = checked("b", b, self.last.shape)
        # On the unit box this is |b - last| for a binary state, without the kink.
        changed = self.last * (1 - b) + (1 - self.last) * b
        return -jnp.sum(changed * jax.scipy.special.logit(self.change_probability))
