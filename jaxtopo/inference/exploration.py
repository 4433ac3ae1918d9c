"""`propose` and `evidence`: which topologies get looked at, and the fit that each of them gets.

A centre is a topology whose neighbours are all proposed. They are screened at the centre's parameters, which
favours the centre, and those that come near get a fit of their own. The best that is left is the next centre.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.constants import Constants
from jaxtopo.costs import Checks, Objective
from jaxtopo.inference.models import Model
from jaxtopo.inference.search import MIN_GAIN, Descent, Moves, Space, descend
from jaxtopo.solvers.loop import select
from jaxtopo.solvers.quasi_newton import Minimum, quasi_newton

CENTRES = 24
"""The most topologies whose neighbours are all weighed, unless more are asked for."""

# The effort: the milliseconds that one step of all fits may take, and bounds on their number and steps.
_WORK, _FITS, _STEPS = 400, (24, 256), 400


class Question(eqx.Module):
    """A model and a prior over a space of topologies.

    Attributes:
        widening: One if the model's measured dispersion divides its costs, and else zero.
        centres: The most that may be used.
    """

    model: Model
    prior: Objective
    space: Space
    constants: Constants
    widening: Float[Array, ""]
    centres: Int[Array, ""]

    def divisor(self, checks: Checks) -> Float[Array, ""]:
        """What the model's own error takes from its evidence."""
        return 1 + self.widening * jnp.maximum(checks.dispersion - 1, 0)


class Fits(NamedTuple):
    """The topologies that had a fit, by their keys, with the number of the best centre that it started from."""

    key: Int[Array, " slots"]
    point: Float[Array, "slots parameters"]
    cost: Float[Array, " slots"]
    epoch: Int[Array, " slots"]

    def slot(self, keys: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        """Where these keys are; -1 for those that are not."""
        order = jnp.argsort(self.key)
        found = order[jnp.searchsorted(self.key[order], keys).clip(max=len(order) - 1)]
        return jnp.where(self.key[found] == keys, found, -1)


class Centres(NamedTuple):
    """Column 0 of a centre is itself, and the others are its moves. Costs are infinite where there is none.

    Attributes:
        screened: The model's cost at the centre's parameters.
        prior: The prior's.
    """

    moves: Moves
    key: Int[Array, "centres 1+moves"]
    screened: Float[Array, "centres 1+moves"]
    prior: Float[Array, "centres 1+moves"]

    def topology(self, space: Space, index: Int[Array, ""]) -> Float[Array, " lines"]:
        """That of a flat index."""
        centre, column = jnp.divmod(index, self.key.shape[1])
        moves = jax.tree.map(lambda part: part[centre], self.moves)
        return jnp.where(column == 0, moves.b, space.apply(moves, jnp.maximum(column - 1, 0)))


class Explored(NamedTuple):
    """All that was seen, and the best centre with its fit and its checks."""

    centres: Centres
    fits: Fits
    b: Float[Array, " lines"]
    fit: Minimum
    checks: Checks


def combined(
    costs: Float[Array, "centres columns"], fitted: Bool[Array, "centres columns"], recovery: float
) -> Float[Array, "centres columns"]:
    """The evidence, where those that had no fit are taken to make up all but `recovery` of their deficit."""
    return jnp.where(fitted, costs, recovery * costs + (1 - recovery) * costs[:, :1])


def evidence_of(explored: Explored, recovery: float) -> Float[Array, "centres columns"]:
    """The evidence against each candidate; infinity where there is none."""
    centres, fits = explored[:2]
    slot, there = fits.slot(centres.key), jnp.isfinite(centres.screened)
    if not fits.point.size:
        return centres.screened
    return jnp.where(
        there, combined(jnp.where(slot < 0, centres.screened, fits.cost[slot]), slot >= 0, recovery), jnp.inf
    )


class _State(NamedTuple):
    """`queue` holds the screened costs of the last centre's rivals that are yet to get a fit."""

    found: Explored
    used: Int[Array, ""]
    epoch: Int[Array, ""]
    b: Float[Array, " lines"]
    fit: Minimum
    queue: Float[Array, " columns"]
    descending: Bool[Array, ""]
    going: Bool[Array, ""]
    rounds: Int[Array, ""]


def explore(question: Question, starts: Float[Array, "starts lines"], room: int) -> Explored:
    """Search from the first of `starts`, and from the others if they lead to something better."""
    model, space = question.model, question.space
    b, point, zero = space.nearest(starts[0]), model.start, jnp.zeros((), int)
    slots = room + bool(len(point)) * int(np.clip(_WORK / max(model.work, 1e-9), *_FITS))
    never = jnp.full((room, 1 + len(space.loops) * len(space.movable)), jnp.inf, float)

    def blank(like: object, *axes: int) -> object:
        return jax.tree.map(lambda part: jnp.zeros((*axes, *part.shape), part.dtype), like)

    centres = Centres(
        blank(jax.eval_shape(space.moves, b), room), jnp.full(never.shape, -2, int), never, never
    )  # type: ignore[arg-type]
    fits = Fits(
        jnp.full(slots, -1, int),
        jnp.zeros((slots, len(point))),
        jnp.full(slots, jnp.inf, float),
        jnp.zeros(slots, int),
    )
    fit, yes = Minimum(point, never[0, 0], model.curvature(), jnp.array(False)), jnp.array(True)
    found = Explored(centres, fits, b, fit, Checks(jnp.ones(()), jnp.zeros(model.meters)))

    def round_(state: _State) -> _State:
        state, _ = jax.lax.while_loop(
            lambda carry: carry[1], lambda carry: _fitted(question, carry[0]), (state, yes)
        )
        state = jax.lax.cond(state.going, lambda: _proposed(question, state, starts), lambda: state)
        return state._replace(rounds=state.rounds + 1)

    first = _State(found, zero, zero, b, fit, never[0], yes, yes, zero)
    return jax.lax.while_loop(lambda state: state.going, round_, first).found


def _key(b: Float[Array, " lines"]) -> tuple[Int[Array, ""], Int[Array, " lines+1"]]:
    """A hash that adds over the closed lines, and each line's part in it."""
    parts = jnp.asarray(np.append(np.random.default_rng(0).integers(1, 2**46, len(b)), 0))
    return jnp.sum(parts[:-1] * (b > 0)), parts


def _fitted(question: Question, state: _State) -> tuple[_State, Bool[Array, ""]]:
    """One fit: of the next rival, or if none is left, of the next centre. And whether it was a rival's."""
    found, space, constants = state.found, question.space, question.constants
    centres, fits, divisor = found.centres, found.fits, question.divisor(found.checks)
    column, best = state.queue.argmin(), found.fit.value / divisor + question.prior(found.b)
    spent = (fits.key >= 0).sum() - state.used >= len(fits.key) - len(centres.key)
    rival = jnp.isfinite(state.queue[column]) & ~spent

    def of_rival() -> tuple[Array, Array, Array, Array]:
        index = (state.used - 1) * len(state.queue) + column
        ceiling = (best + constants.reach - centres.prior.ravel()[index]) * divisor
        return centres.topology(space, index), state.fit.point, ceiling, jnp.array(True)

    def of_centre() -> tuple[Array, Array, Array, Array]:
        totals = evidence_of(found, constants.recovery) / divisor + centres.prior
        index = jnp.where(jnp.isin(centres.key, centres.key[:, 0]), jnp.inf, totals).argmin()
        behind = jnp.where(
            jnp.isin(centres.key.ravel()[index], centres.key[:, 0]), jnp.inf, totals.ravel()[index] - best
        )
        # What is half of the reach behind has no weight itself, but a neighbour of it may.
        wanted = (behind < 0) | ((behind < constants.reach / 2) & ~spent)
        going = state.descending | (wanted & (state.used < question.centres))
        b = jnp.where(state.descending, state.b, centres.topology(space, index))
        slot = fits.slot(_key(b)[0])
        return b, jnp.where(slot < 0, state.fit.point, fits.point[slot]), jnp.full((), jnp.inf, float), going

    b, start, ceiling, going = jax.lax.cond(rival, of_rival, of_centre)
    fit = evidence(question, b, state.fit._replace(point=start), ceiling, going * _STEPS)
    as_rival = state._replace(
        found=found._replace(fits=_entered(fits, b, fit, state.epoch)),
        queue=state.queue.at[column].set(jnp.inf),
    )
    return select(rival, as_rival, state._replace(b=b, fit=fit, going=going)), rival


def evidence(
    question: Question, b: Float[Array, " lines"], start: Minimum, ceiling: Array, steps: Array
) -> Minimum:
    """The least cost of `b` over the parameters, unless that is sure to lie above `ceiling`."""
    cost = question.model.by_parameters(b)
    if not len(start.point):
        return start._replace(
            value=jnp.nan_to_num(cost(start.point), nan=jnp.inf, posinf=jnp.inf), converged=steps >= 0
        )
    tolerance = question.constants.tolerance
    return quasi_newton(cost, start.point, start.curvature, steps=steps, tolerance=tolerance, ceiling=ceiling)


def _entered(fits: Fits, b: Float[Array, " lines"], fit: Minimum, epoch: Int[Array, ""]) -> Fits:
    """With this fit, unless its topology has had a better one."""
    key = _key(b)[0]
    slot = jnp.where(fits.key == key, 2, fits.key < 0).argmax()
    point, cost = select(
        fit.value < fits.cost[slot], (fit.point, fit.value), (fits.point[slot], fits.cost[slot])
    )
    return Fits(*(part.at[slot].set(new) for part, new in zip(fits, (key, point, cost, epoch), strict=True)))


def _proposed(question: Question, state: _State, starts: Float[Array, "starts lines"]) -> _State:
    """Screen the neighbours of the topology just fitted. Go on to a better one, or else make it a centre."""
    found, space, constants, (b, fit) = state.found, question.space, question.constants, state[3:5]
    checks, old = question.model.check(b, fit.point), question.divisor(found.checks)
    leading = ~(fit.value / old + question.prior(b) >= found.fit.value / old + question.prior(found.b))
    divisor, screen = jnp.where(leading, question.divisor(checks), old), question.model.by_topology(fit.point)
    total, free = (
        fit.value / divisor + question.prior(b),
        leading & (state.rounds < 2 * len(found.centres.key)),
    )

    def from_start(index: Int[Array, ""], best: Descent) -> Descent:
        start, cost = select(
            index == 0, (b, total), (space.nearest(starts[index]), jnp.full((), jnp.inf, float))
        )
        end = descend(space, lambda b: screen(b) / divisor + question.prior(b), start, cost, move=free)
        return select((index == 0) | (end.cost < best.cost - MIN_GAIN), end, best)

    moves = space.moves(b)
    unmoved = Descent(b, total, jnp.zeros(moves.allowed.shape))
    end = jax.lax.fori_loop(0, jnp.where(state.rounds == 0, len(starts), 1), from_start, unmoved)

    prior = jnp.append(question.prior(b), space.costs(question.prior, moves, moves.allowed))
    totals = jnp.append(total, end.neighbours)
    screened = jnp.where(jnp.isfinite(totals), (totals - prior) * divisor, jnp.inf)
    key, parts = _key(b)
    toggled = parts[space.movable] * jnp.where(jnp.append(b, 0)[space.movable] > 0, -1, 1)
    closed = (parts[moves.left_out] * (b[moves.left_out] == 0))[:, None] * (
        moves.left_out[:, None] != space.movable[None]
    )
    keys = jnp.append(key, key + closed + toggled[None])

    # A fit from an earlier best centre may have ended in a worse minimum, and is made again.
    epoch = state.epoch + leading
    fits = _entered(found.fits, b, fit, epoch)
    slot, first = (
        fits.slot(keys),
        jnp.append(False, end.neighbours == end.neighbours.min(axis=1, keepdims=True)),
    )
    near = first | (constants.recovery * (totals - total) < constants.reach)
    queue = jnp.where(
        near & ((slot < 0) | (fits.epoch[slot] < epoch)) & bool(len(fit.point)), totals, jnp.inf
    )
    row = Centres(moves, keys, screened, prior)
    centres = jax.tree.map(lambda table, new: table.at[state.used].set(new), found.centres, row)
    found = Explored(centres, fits, *select(leading, (b, fit, checks), found[2:]))
    stay = state._replace(
        found=found, used=state.used + 1, epoch=epoch, queue=queue, descending=jnp.array(False)
    )
    onward = state._replace(b=end.b, queue=queue + jnp.inf, descending=jnp.array(True))
    moved: _State = select((end.b != b).any(), onward, stay)
    return moved
