"""`propose` and `evidence`: which topologies get looked at, and the fit that each of them gets.

A centre is a topology whose neighbours are all proposed. They are screened at the centre's parameters, which
favours the centre, and those that come near get a fit of their own. The best that is left is the next centre.
Fitted parameters can hide a wrong centre from its neighbours, so a descent without them proposes a leap too.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.constants import Constants
from jaxtopo.costs import Checks, Objective
from jaxtopo.inference.cost_table import keys_of, line_keys
from jaxtopo.inference.models import Model
from jaxtopo.inference.search import MIN_GAIN, Descent, Moves, Space, descend
from jaxtopo.solvers.loop import select
from jaxtopo.solvers.quasi_newton import Minimum, quasi_newton
from jaxtopo.support.arrays import namespace

CENTRES = 24
"""The most topologies whose neighbours are all weighed, unless more are asked for."""

STEPS = 1000
"""The most that a fit takes."""

# The effort: the milliseconds that one step of all fits may take, and bounds on their number.
_WORK, _FITS = 400, (32, 256)
# The nats that the fit of a far rival may leave.
_LOOSEST = 0.15


class Question(eqx.Module):
    """A model and a prior over a space of topologies.

    Attributes:
        widening: The power of the model's measured dispersion that divides its costs.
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
        return namespace(checks).maximum(checks.dispersion, 1) ** self.widening


class Fits(NamedTuple):
    """The topologies that had a fit, by their keys, with the number of the best centre at the time."""

    key: Int[Array, " slots"]
    point: Float[Array, "slots parameters"]
    cost: Float[Array, " slots"]
    epoch: Int[Array, " slots"]

    def slot(self, keys: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        """Where these keys are; -1 for those that are not."""
        if not keys.ndim:
            return jnp.where((self.key == keys).any(), (self.key == keys).argmax(), -1)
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
        return space.apply(moves, column - 1)


class Explored(NamedTuple):
    """All that was seen, the best centre with its fit and its checks, and whether the prior gave NaN."""

    centres: Centres
    fits: Fits
    b: Float[Array, " lines"]
    fit: Minimum
    checks: Checks
    spoilt: Bool[Array, ""]


def combined(
    costs: Float[Array, "centres columns"], shares: Float[Array, "centres columns"]
) -> Float[Array, "centres columns"]:
    """These costs, with only a share of each one's deficit against its centre."""
    return jnp.where(shares < 1, shares * costs + (1 - shares) * costs[:, :1], costs)


def shares_of(
    screened: Float[Array, "centres columns"], fitted: Bool[Array, "centres columns"], recovery: float
) -> Float[Array, "centres columns"]:
    """Those that had no fit are taken to make up all but `recovery` of their deficit."""
    return jnp.where(fitted | (screened < screened[:, :1]), 1, recovery)


def evidence_of(explored: Explored, recovery: float) -> Float[Array, "centres columns"]:
    """The evidence against each candidate; infinity where there is none."""
    centres, fits = explored[:2]
    slot, screened = fits.slot(centres.key), centres.screened
    if not fits.point.size:
        return screened
    costs = combined(jnp.where(slot < 0, screened, fits.cost[slot]), shares_of(screened, slot >= 0, recovery))
    return jnp.where(jnp.isfinite(screened), costs, jnp.inf)


class _State(NamedTuple):
    """The search between two fits.

    Attributes:
        used: The number of centres.
        epoch: How many of them were the best so far.
        b: The last centre, or the next.
        queue: What the last centre's rivals that are yet to get a fit may at best cost.
        leap: Where the last descent ended.
        leaping: Whether that is yet to get a fit.
        leapt: Its cost, until it becomes a centre.
    """

    found: Explored
    used: Int[Array, ""]
    epoch: Int[Array, ""]
    b: Float[Array, " lines"]
    fit: Minimum
    queue: Float[Array, " columns"]
    leap: Float[Array, " lines"]
    leaping: Bool[Array, ""]
    leapt: Float[Array, ""]
    going: Bool[Array, ""]


def explore(question: Question, starts: Float[Array, "starts lines"], room: int) -> Explored:
    """Search from the first of `starts`, and from the others if they lead to something better."""
    model, space = question.model, question.space
    b, point, zero = space.nearest(starts[0]), model.start, jnp.zeros((), int)
    slots = 2 * room + bool(len(point)) * int(np.clip(_WORK / max(model.work, 1e-9), *_FITS))
    never = jnp.full((room, 1 + len(space.loops) * len(space.movable)), jnp.inf, float)

    moves = jax.tree.map(
        lambda part: jnp.zeros((room, *part.shape), part.dtype), jax.eval_shape(space.moves, b)
    )
    centres = Centres(moves, jnp.full(never.shape, -2, int), never, never)
    fits = Fits(
        jnp.full(slots, -1, int),
        jnp.zeros((slots, len(point))),
        jnp.full(slots, jnp.inf, float),
        jnp.zeros(slots, int),
    )
    fit, yes = Minimum(point, never[0, 0], model.curvature(), jnp.array(False)), jnp.array(True)
    found = Explored(centres, fits, b, fit, Checks(jnp.ones(()), jnp.zeros(model.meters)), ~yes)

    def round_(state: _State) -> _State:
        state, _ = jax.lax.while_loop(
            lambda carry: carry[1], lambda carry: _fitted(question, *carry), (state, state.going)
        )
        proposed: _State = jax.lax.cond(
            state.going, lambda: _proposed(question, state, starts), lambda: state
        )
        return proposed

    first = _State(found, zero, zero, b, fit, never[0], b, ~yes, -never[0, 0], yes)
    return jax.lax.while_loop(lambda state: state.going, round_, first).found


def _fitted(question: Question, state: _State, active: Bool[Array, ""]) -> tuple[_State, Bool[Array, ""]]:
    """One fit: of the leap, or else of the next rival, or else of the next centre. And if more follow.

    Under `vmap` this also runs for members that are not `active`, which must not make the others wait.
    """
    found, space, constants = state.found, question.space, question.constants
    centres, fits, divisor = found.centres, found.fits, question.divisor(found.checks)
    column, leading = state.queue.argmin(), found.fit.value / divisor + question.prior(found.b)
    best = jnp.minimum(leading, state.leapt)
    spent = (fits.key >= 0).sum() - state.used >= len(fits.key) - 2 * len(centres.key) + (
        not fits.point.size
    ) * len(fits.key)
    rival = state.leaping | ((state.queue[column] < best + constants.reach) & ~spent)

    def of_rival() -> tuple[Array, Array, Array]:
        b = centres.topology(space, (state.used - 1) * len(state.queue) + column)
        return jnp.where(state.leaping, state.leap, b), state.leaping, jnp.array(True)

    def of_centre() -> tuple[Array, Array, Array]:
        totals = evidence_of(found, constants.recovery) / divisor + centres.prior
        totals = jnp.append(state.leapt, jnp.where(jnp.isin(centres.key, centres.key[:, 0]), jnp.inf, totals))
        index, behind = totals.argmin(), totals.min() - jnp.nan_to_num(leading)
        # What is far behind has no weight itself, but a neighbour of it may.
        wanted = (behind < constants.reach) & ~spent & (state.used < question.centres)
        going = wanted | ((behind < 0) & (state.used < len(centres.key)))
        b = jnp.where(index == 0, state.leap, centres.topology(space, index - 1))
        return b, (behind < 0) & ((index > 0) | (state.used == 0)), going

    # Whatever may take the lead is fitted from the first guess, so that the way there leaves no trace.
    b, afresh, going = jax.lax.cond(rival, of_rival, of_centre)
    slot = fits.slot(keys_of(b))
    start = state.fit._replace(point=jnp.where(rival | (slot < 0), state.fit.point, fits.point[slot]))
    start = select(
        afresh, start._replace(point=question.model.start, curvature=question.model.curvature()), start
    )
    ceiling = jnp.where(rival & ~afresh, (best + constants.reach - question.prior(b)) * divisor, jnp.inf)
    tolerance = tolerance_for(jnp.where(rival & ~afresh, state.queue[column] - best, 0), constants)
    fit = fit_of(question, b, start, ceiling, going & active, tolerance)
    fit = select(
        (slot >= 0) & (fits.cost[slot] < fit.value),
        fit._replace(point=fits.point[slot], value=fits.cost[slot]),
        fit,
    )

    state = state._replace(
        found=found._replace(fits=select(going, _entered(fits, b, fit, state.epoch), fits))
    )
    as_leap = state._replace(leaping=~rival, leapt=fit.value / divisor + question.prior(b))
    as_rival = select(state.leaping, as_leap, state._replace(queue=state.queue.at[column].set(jnp.inf)))
    leapt = jnp.where((b == state.leap).all(), jnp.inf, state.leapt)
    return select(rival, as_rival, state._replace(b=b, fit=fit, leapt=leapt, going=going)), rival


def tolerance_for(behind: Float[Array, ""], constants: Constants) -> Float[Array, ""]:
    """The further a rival is behind, the less its exact cost matters."""
    return jnp.minimum(jnp.exp(jnp.maximum(behind, 0)) * constants.tolerance, _LOOSEST)


def fit_of(
    question: Question,
    b: Float[Array, " lines"],
    start: Minimum,
    ceiling: Array,
    wanted: Bool[Array, ""],
    tolerance: Array,
) -> Minimum:
    """The least cost of `b` over the parameters, unless that is sure to lie above `ceiling`."""
    cost = question.model.by_parameters(b)
    if not len(start.point):
        return start._replace(
            value=jnp.nan_to_num(cost(start.point), nan=jnp.inf, posinf=jnp.inf), converged=jnp.array(True)
        )
    return quasi_newton(
        cost, start.point, start.curvature, steps=wanted * STEPS, tolerance=tolerance, ceiling=ceiling
    )


def _entered(fits: Fits, b: Float[Array, " lines"], fit: Minimum, epoch: Int[Array, ""]) -> Fits:
    key = keys_of(b)
    slot = jnp.where(fits.key == key, 2, fits.key < 0).argmax()
    return Fits(*(part.at[slot].set(new) for part, new in zip(fits, (key, *fit[:2], epoch), strict=True)))


def _proposed(question: Question, state: _State, starts: Float[Array, "starts lines"]) -> _State:
    """Make a centre of the topology just fitted: screen its neighbours and, if it leads, look for a leap."""
    found, model, space, (b, fit) = state.found, question.model, question.space, state[3:5]
    checks, old = model.check(b, fit.point), question.divisor(found.checks)
    leading = ~(fit.value / old + question.prior(b) >= found.fit.value / old + question.prior(found.b))
    divisor = jnp.where(leading, question.divisor(checks), old)
    descents = state.going * (1 + leading * jnp.where(state.used == 0, len(starts), 1))

    def descent(index: Int[Array, ""], carry: tuple[Descent, Descent]) -> tuple[Descent, Descent]:
        """The first stays at the centre, the second starts there, and the others at the other `starts`."""
        screen = model.by_topology(jnp.where(index == 0, fit.point, model.neutral(fit.point)))
        start = jnp.where(index < 2, b, space.nearest(starts[index - 1]))
        end = descend(
            space,
            lambda b: screen(b) / divisor + question.prior(b),
            start,
            move=index > 0,
            wanted=index < descents,
            known=carry[1],
        )
        further = (index > 0) & (end.cost < carry[1].cost - MIN_GAIN)
        return select(index == 0, end, carry[0]), select(further, end, carry[1])

    moves = space.moves(b)
    none = Descent(b, jnp.full((), jnp.inf, float), jnp.zeros(moves.allowed.shape))
    around, leap = jax.lax.fori_loop(0, descents, descent, (none, none))
    prior = jnp.append(*space.costs(question.prior, moves, moves.allowed & state.going, state.going))
    spoilt = found.spoilt | ~(prior > -jnp.inf).all()
    prior = jnp.where(prior > -jnp.inf, prior, jnp.inf)
    totals = jnp.append(fit.value / divisor + prior[0], around.neighbours)
    screened = jnp.where(jnp.isfinite(totals), (totals - prior) * divisor, jnp.inf)
    keys = _keys(space, moves)

    # The best of each loop gets a fit whatever it costs. One from an earlier best centre is made again.
    epoch, fits = state.epoch + leading, _entered(found.fits, b, fit, state.epoch + leading)
    slot, first = fits.slot(keys), around.neighbours == around.neighbours.min(axis=1, keepdims=True)
    hoped = combined(totals[None], shares_of(totals[None], jnp.array(False), question.constants.recovery))[0]
    hoped = jnp.where(jnp.append(False, first), jnp.minimum(hoped, totals[0]), hoped)
    wanted = jnp.isfinite(totals) & ((slot < 0) | (fits.epoch[slot] < epoch)) & bool(len(fit.point))
    centres = jax.tree.map(
        lambda table, new: table.at[state.used].set(new), found.centres, Centres(moves, keys, screened, prior)
    )
    leaping = fits.slot(keys_of(leap.b)) < 0
    return state._replace(
        found=Explored._make([centres, fits, *select(leading, (b, fit, checks), found[2:5]), spoilt]),
        used=state.used + 1,
        epoch=epoch,
        queue=jnp.where(wanted, hoped, jnp.inf),
        leap=jnp.where(leaping, leap.b, state.leap),
        leaping=leaping,
    )


def _keys(space: Space, moves: Moves) -> Int[Array, " 1+moves"]:
    """Those of a topology and of its neighbours."""
    key, parts = keys_of(moves.b), line_keys(len(moves.b))
    closing = (moves.b[moves.left_out] == 0)[:, None] & (moves.left_out[:, None] != space.movable[None])
    return jnp.append(key, key ^ (closing * parts[moves.left_out, None]) ^ parts[None, space.movable])
