"""Fit the parameters and search in turn; gather the candidates, each at a fit of its own; test the fit.

Parameters that were fitted to one topology favour it, by hundreds of nats once single loads and meters have
factors of their own. So the starts are compared under the scales alone, and after that a topology's cost is
that at its own parameters, with their prior. Only one that is far behind is spared the fit.

Every round makes one fit, and its stage says at which topology and what follows. All stages share one loop
because the fit is most of the compile time.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxtopo.costs import Objective
from jaxtopo.inference.enumeration import Costs, Pool, fingerprint
from jaxtopo.inference.rivals import LOST, TIE, Rivals
from jaxtopo.inference.search import Descent, Space, descend
from jaxtopo.inference.subjects import Subject
from jaxtopo.inference.weighing import priced
from jaxtopo.likelihoods.field.fit import SKIP, Fit, Memory, Plan
from jaxtopo.likelihoods.field.misfit import Slopes
from jaxtopo.solvers.bounded import repeat
from jaxtopo.solvers.loop import select

# Fits end when a step promises fewer nats than this for so many meters. Rivals stop sooner, or they would
# be credited with what the best topology's fit left undone.
_TOLERANCE, _RIVAL_TOLERANCE, _TOLERANCE_METERS = 0.05, 0.1, 32
# In nats, what a topology's own fit may gain it: as much as the factors gained the best one, but at least
# the first of these, and at most the second for each reading.
_LEAST_GAIN, _MOST_GAIN = 20.0, 16.0
# Two descents that end within this many nats of each other have found the same optimum.
_SAME = 1e-3
# Parameters favour their topology too little to be worth more fits if the scales rest on more meters than
# the first of these, and the factors gained fewer nats for each than the second, as they would by chance.
_MANY_METERS, _CHANCE_GAIN = 24, 2.0

FIT_STEPS, POLISHES, RIVALS = 14, 5, 300
# A fit of the factors too may take this many times the steps of one of the scales.
_LONG = 4
# The most descents beyond those from the starts that wait for the best topology to stand still.
_SETTLING = 4

_SEARCH, _EXPAND, _RIVAL, _TEST, _DONE = range(5)


class Pricing(NamedTuple):
    """What a topology costs. The prior holds all its arrays as leaves, and closes over none."""

    subject: Subject
    prior: Objective
    temperature: Float[Array, ""]

    def objective(self, point: Float[Array, " parameters"]) -> Objective:
        """The tempered cost at these parameters."""
        likelihood = self.subject.cost(point)
        return lambda b: likelihood(b) / self.temperature + self.prior(b)


class Effort(NamedTuple):
    """How hard to look.

    Attributes:
        fit_steps: The most steps of a fit of the scales alone, up to `FIT_STEPS`.
        polishes: The most descents from the best topology, for its parameters to settle; up to `POLISHES`.
        rivals: The most neighbours that get a fit of their own, the closest first; up to `RIVALS`.
        expansions: The most topologies whose neighbours are all priced.
        stepwise: Free the factors at the first start already, as when it is known to be nearly right.
        factors: Whether they are freed at all.
        caution: A factor on the temperature where topologies need parameters of their own.
    """

    fit_steps: Int[Array, ""]
    polishes: Int[Array, ""]
    rivals: Int[Array, ""]
    expansions: Int[Array, ""]
    stepwise: Bool[Array, ""]
    factors: Bool[Array, ""]
    caution: Float[Array, ""]


class Fitted(NamedTuple):
    """A topology, its own parameters, and its tempered cost at them."""

    b: Float[Array, " lines"]
    point: Float[Array, " parameters"]
    cost: Float[Array, ""]


class Rounds(NamedTuple):
    """Where the rounds stand.

    Attributes:
        stage: What the next round is for.
        descents: How many were made. Once the starts agree, it counts them all.
        still: Whether the best topology has stood still under scales that were fitted to it. Before that,
            factors would be fitted to its faults, and hold it there.
        polishes: The descents since then, and since the starts agree.
        gained: The nats that the factors of single elements have gained.
        seeds: Each start, or where the descent from it ended.
        costs: Theirs.
        best: The best topology so far.
        node: The one that is being expanded.
        rivals: Its neighbours.
        pool: Those that were expanded before.
        memory: That of the last fit but a rival's.
        slopes: What the test of fit needs to know of the best.
    """

    stage: Int[Array, ""]
    descents: Int[Array, ""]
    still: Bool[Array, ""]
    polishes: Int[Array, ""]
    gained: Float[Array, ""]
    seeds: Float[Array, "starts lines"]
    costs: Float[Array, " starts"]
    best: Fitted
    node: Fitted
    rivals: Rivals
    pool: Pool
    memory: Memory
    slopes: tuple[Slopes, Slopes] | None

    @property
    def finished(self) -> Bool[Array, ""]:
        """False only if bounded loops ran out."""
        return self.stage == _DONE


def refits(subject: Subject, effort: Effort, state: Rounds) -> Bool[Array, ""]:
    """Whether topologies need parameters of their own."""
    meters, _ = subject.sizes()
    return (effort.rivals > 0) & ((meters <= _MANY_METERS) | (state.gained > _CHANCE_GAIN * meters))


def run_rounds(
    pricing: Pricing,
    space: Space,
    starts: Float[Array, "starts lines"],
    effort: Effort,
    room: int,
    *,
    bounded: bool = False,
) -> Rounds:
    """All rounds, until the candidates are gathered and the fit is tested.

    The pool has `room` for so many topologies. With `bounded` loops, reverse mode can pass too.
    """
    seeds, has_moves = jax.vmap(space.nearest)(starts), len(space.loops) > 0
    subject = pricing.subject
    (meters, readings), blank = subject.sizes(), subject.start()
    most_rounds, most_steps = (
        (len(starts) + _SETTLING + POLISHES + 3 * room + RIVALS, _LONG * FIT_STEPS)
        if bounded
        else (None, None)
    )
    crowd = jnp.maximum(1, meters / _TOLERANCE_METERS)

    def heat(state: Rounds) -> Float[Array, ""]:
        return pricing.temperature * jnp.where(refits(subject, effort, state), effort.caution, 1)

    def horizon(state: Rounds) -> Float[Array, ""]:
        """How far a topology may be behind at another's parameters, and still matter at its own."""
        return LOST + (_LEAST_GAIN + jnp.minimum(state.gained, _MOST_GAIN * readings)) / heat(state)

    def explore(state: Rounds, b: Float[Array, " lines"], fit: Fit) -> Rounds:
        """Descend while the search is open, and else only price the neighbours of `b`."""
        searching, agreed = state.stage == _SEARCH, _agreed(state, seeds[0])
        polishing = searching & agreed & state.still
        state = state._replace(memory=fit.memory, gained=state.gained + polishing * fit.gain)
        tempered = pricing._replace(temperature=heat(state))
        # The path of a descent has no derivative, so only its end is priced with one.
        objective = Pricing.objective(*_without_derivatives((tempered, fit.point)))
        topologies = jnp.vstack([b, state.seeds])
        costs = jax.lax.fori_loop(
            0,
            jnp.where(searching, len(topologies), 1),
            lambda i, costs: costs.at[i].set(
                jnp.nan_to_num(objective(topologies[i]), nan=jnp.inf, posinf=jnp.inf)
            ),
            jnp.append(0.0, state.costs),
        )
        seed = jnp.where(agreed, costs[1:].argmin(), state.descents)
        start = jnp.where(searching, 1 + seed, 0)
        found = descend(space, objective, topologies[start], costs[start], move=searching)
        if bounded:
            found = Descent(found.b, *priced(space, space.moves(found.b), tempered.objective(fit.point)))
        searched, settled = _after_descent(
            state, fit, agreed, seed, found, costs[1:], heat(state), horizon(state)
        )
        searched = searched._replace(still=searched.still | effort.stepwise)
        settled |= searched.polishes >= effort.polishes
        state = select(searching, searched, state)
        node = Fitted(found.b, fit.point, found.cost)
        best = select(~searching & (found.cost < state.best.cost), node, state.best)
        # Much better parameters would also lower the cost of all that was met before, so that is met anew.
        stale = refits(subject, effort, state) & (found.cost < state.pool.costs.expanded.min() - LOST / 2)
        pool = select(stale, Pool.empty(space, room), state.pool)
        rivals = select(stale, Rivals.none(space)._replace(fits=state.rivals.fits), state.rivals)
        rivals = rivals.of(
            found,
            jnp.where(refits(subject, effort, state), horizon(state) - (found.cost - best.cost), -jnp.inf),
        )
        expanding = state._replace(
            stage=0 * state.stage + _RIVAL, best=best, node=node, rivals=rivals, pool=pool
        )
        return select(~searching | settled, expanding, state)

    def rival(state: Rounds, _: Array, fit: Fit) -> Rounds:
        return (
            state._replace(rivals=state.rivals.after_fit(space, fit.gain / heat(state)))
            if has_moves
            else state
        )

    def test(state: Rounds, _: Array, fit: Fit) -> Rounds:
        return state._replace(stage=state.stage + 1, slopes=fit.slopes)

    def close_node(state: Rounds) -> Rounds:
        """File the node with its neighbours, and choose the next."""
        if not has_moves:
            return state._replace(stage=0 * state.stage + _TEST)
        node = state.node
        pool = state.pool.add(space, node.b, Costs(node.cost, node.cost + state.rivals.behind))
        b, cost = pool.frontier(space)
        # Where other descents ended may be another mode, which no single move leads to.
        known = (jax.vmap(fingerprint)(state.seeds)[:, None] == pool.mark[None]).any(axis=1)
        far = known | (state.costs > state.costs.min() + horizon(state))
        b, more = jnp.where(far.all(), b, state.seeds[far.argmin()]), ~far.all() | pool.wants(cost)
        stage = jnp.where(more & (pool.size < effort.expansions), _EXPAND, _TEST)
        return state._replace(stage=stage, pool=pool, node=node._replace(b=b))

    def one_round(state: Rounds) -> Rounds:
        b, point, _ = state.best
        rivalry, needed = state.stage == _RIVAL, jnp.zeros(())
        if has_moves:
            closest, behind = state.rivals.next(space, state.node.b)
            b = jnp.where(rivalry, closest, jnp.where(state.stage == _EXPAND, state.node.b, b))
            needed = jnp.where(rivalry, (state.node.cost + behind - state.best.cost - LOST) * heat(state), 0)
        point = jnp.where(rivalry, state.node.point, point)
        point = jax.lax.cond(state.stage == _TEST, lambda: subject.ordinary(point), lambda: point)
        memory = state.memory._replace(
            anchor=jnp.where(state.stage == _TEST, blank.memory.anchor, state.memory.anchor)
        )
        factors = effort.factors & (effort.stepwise | (_agreed(state, seeds[0]) & state.still))
        long = _LONG * effort.fit_steps
        own_fit = refits(subject, effort, state) & (state.rivals.fits < effort.rivals)
        plan = Plan(
            steps=jnp.array(
                [jnp.where(factors, long, effort.fit_steps), jnp.where(own_fit, long, SKIP), long, 0]
            )[state.stage],
            tolerance=jnp.where(state.stage == _SEARCH, _TOLERANCE, _RIVAL_TOLERANCE) * crowd,
            needed=needed,
            factors=factors,
        )
        fit = subject.fit(b, point, plan, memory, most_steps)
        state = jax.lax.switch(state.stage - _EXPAND, [explore, rival, test], state, b, fit)
        done = (state.stage == _RIVAL) & ~(state.rivals.waiting.any() & (state.rivals.fits < effort.rivals))
        return jax.lax.cond(done, close_node, lambda state: state, state)

    zero, first = jnp.zeros((), dtype=int), Fitted(seeds[0], blank.point, jnp.zeros(()))
    gained = jnp.where(effort.stepwise, jnp.inf, jnp.zeros(()))
    progress = (zero, zero, zero > 0, zero, gained, seeds, jnp.zeros(len(seeds)))
    start = Rounds(
        *progress, first, first, Rivals.none(space), Pool.empty(space, room), blank.memory, blank.slopes
    )
    return repeat(lambda state: state.stage < _DONE, one_round, start, most_rounds)


def _without_derivatives(tree: PyTree) -> PyTree:
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)


def _after_descent(
    state: Rounds,
    fit: Fit,
    agreed: Bool[Array, ""],
    seed: Int[Array, ""],
    found: Descent,
    costs: Float[Array, " starts"],
    temperature: Float[Array, ""],
    horizon: Float[Array, ""],
) -> tuple[Rounds, Bool[Array, ""]]:
    """The search after a descent from one seed, and whether it has settled."""
    seeds, costs = state.seeds.at[seed].set(found.b), costs.at[seed].set(found.cost)
    polishing, unmoved = agreed & state.still, (seeds[costs.argmin()] == state.best.b).all()
    after = state._replace(
        descents=jnp.where(agreed, jnp.maximum(state.descents, len(seeds)), state.descents) + 1,
        still=polishing | unmoved | (state.descents + 1 >= len(seeds) + _SETTLING),
        polishes=state.polishes + polishing,
        seeds=seeds,
        costs=costs,
        best=Fitted(seeds[costs.argmin()], fit.point, costs.min()),
    )
    # How well the parameters fit matters only if some other topology comes near.
    behind = found.neighbours - found.cost
    lead = behind.min(initial=jnp.inf, where=behind > TIE)
    fitted = fit.converged | (fit.gain < jnp.maximum(1, lead - horizon) * temperature)
    steady = polishing & (found.b == state.best.b).all() & fitted
    return after, steady


def _agreed(state: Rounds, first_start: Float[Array, " lines"]) -> Bool[Array, ""]:
    """Whether enough descents have ended at the best topology, or no start is left."""
    count = len(state.seeds)
    votes = jnp.sum((jnp.arange(count) < state.descents) & (state.costs < state.costs.min() + _SAME))
    # If the first start was all but right, the readings are clear, and one more opinion is enough.
    clear = jnp.abs(state.best.b - first_start).sum() <= 2
    return (votes >= jnp.where(clear, 2, 4)) | (state.descents >= count)
