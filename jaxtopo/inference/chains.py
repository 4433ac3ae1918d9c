"""Markov chains over topologies, in one loop. They share a table of the costs that they have met."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple, TypeAlias

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtopo.costs import name_of
from jaxtopo.errors import InputError
from jaxtopo.grid import GridArrays
from jaxtopo.inference.cost_table import CostTable, keys_of, line_keys
from jaxtopo.inference.moves import Candidates, Move
from jaxtopo.inference.search import Space

Price: TypeAlias = Callable[[Float[Array, " lines"], Bool[Array, ""]], Float[Array, ""]]
"""The cost of a topology, which may be anything if it is not wanted. NaN spoils the run."""

# The cost of a connected topology that is ruled out, so that a walker among such ones can walk on.
_RULED_OUT = 1e300
# The warm-up begins with so many runs from other trees, each of so many sweeps.
_RESTARTS, _SETTLING = 6, 5


class Plan(NamedTuple):
    """How long chains run, in sweeps: as many steps of each move as the grid has loops."""

    chains: int
    draws: int
    warm_up: int


class Drawn(NamedTuple):
    """The coldest walkers after each sweep. `spoilt` says that a cost was NaN."""

    b: Float[Array, "chains draws lines"]
    cost: Float[Array, "chains draws"]
    spoilt: Bool[Array, ""]


class _State(NamedTuple):
    """The walkers, level by level of temperature, and the topologies at which the restarts ended."""

    closed: Bool[Array, "walkers lines"]
    cost: Float[Array, " walkers"]
    modes: Bool[Array, "restarts walkers lines"]
    mode_keys: Int[Array, "restarts walkers"]
    mode_costs: Float[Array, "restarts walkers"]
    table: CostTable
    spoilt: Bool[Array, ""]


def run_chains(
    key: PRNGKeyArray,
    price: Price,
    space: Space,
    grid: GridArrays,
    first: Float[Array, " lines"],
    moves: Sequence[Move],
    temperatures: Float[Array, " levels"],
    plan: Plan,
) -> Drawn:
    """Draws from exp(-price), where each chain has a walker at each temperature. One starts at `first`."""
    heat, steps = jnp.repeat(temperatures, plan.chains), max(len(space.loops), 1) * len(moves)
    lines, scouting, offer = len(first), _RESTARTS * _SETTLING, _offers(moves, grid, first)

    def sweep(state: _State, number: Int[Array, ""]) -> tuple[_State, tuple[Array, Array]]:
        for_starts, for_moves, for_choices = jax.random.split(jax.random.fold_in(key, number), 3)
        luck = jax.random.uniform(for_choices, (steps + 2, len(heat)))

        def restarted() -> Bool[Array, "walkers lines"]:
            weights = jax.random.uniform(for_starts, (len(heat), lines))
            return jax.vmap(space.nearest)(weights.at[0].add(2 * (number == 0) * (first - 0.5))) > 0

        def step(index: Int[Array, ""], state: _State) -> _State:
            keys = jax.random.split(jax.random.fold_in(for_moves, index), len(heat))
            offered = offer(index % len(moves), keys, state.closed.astype(float))
            return _stepped(state, offered, price, space, heat, luck[index])

        afresh = (number < scouting) & (number % _SETTLING == 0)
        state = state._replace(closed=jax.lax.cond(afresh, restarted, lambda: state.closed))
        state = jax.lax.fori_loop(0, steps, step, state)
        state = _among_modes(state, number, heat, luck[-2])
        if len(temperatures) > 1:
            state = _swapped(state, number, heat, luck[-1], plan.chains)
        return state, (state.closed[: plan.chains], state.cost[: plan.chains])

    shape = _RESTARTS, len(heat)
    modes = jnp.zeros((*shape, lines), bool), jnp.full(shape, -1, int), jnp.full(shape, jnp.inf, float)
    state = _State(modes[0][0], modes[2][0], *modes, CostTable.empty(), jnp.array(False))
    sweeps = scouting + plan.warm_up + plan.draws
    kept: tuple[Array, Array]
    state, kept = jax.lax.scan(sweep, state, jnp.arange(sweeps))
    closed, cost = kept
    cost = jnp.where(cost < _RULED_OUT, cost, jnp.inf)
    return Drawn(closed[-plan.draws :].swapaxes(0, 1).astype(float), cost[-plan.draws :].T, state.spoilt)


def _offers(
    moves: Sequence[Move], grid: GridArrays, like: Float[Array, " lines"]
) -> Callable[[Int[Array, ""], PRNGKeyArray, Float[Array, "walkers lines"]], Candidates]:
    """Any of the moves by its number, for all walkers, in one shape. The first candidate changes nothing."""
    shapes = [_shape_of(move, grid, like) for move in moves]
    rows, width = np.max(shapes, axis=0).tolist()

    def offer(move: Move, key: PRNGKeyArray, b: Float[Array, " lines"]) -> Candidates:
        changes, log_ratio = move(key, grid, b)
        lacking = (1, rows - len(changes)), (0, width - changes.shape[1])
        return Candidates(
            jnp.pad(jnp.asarray(changes, int), lacking, constant_values=-1),
            jnp.pad(jnp.broadcast_to(jnp.asarray(log_ratio, float), len(changes)), lacking[0]),
        )

    return lambda which, *rest: jax.lax.switch(which, [jax.vmap(partial(offer, one)) for one in moves], *rest)


def _shape_of(move: Move, grid: GridArrays, like: Float[Array, " lines"]) -> tuple[int, ...]:
    found = jax.eval_shape(lambda: move(jax.random.key(0), grid, like))
    if isinstance(found, Candidates) and len(shape := getattr(found.changes, "shape", ())) == 2:
        whole = jnp.issubdtype(found.changes.dtype, jnp.integer)
        if whole and getattr(found.log_ratio, "shape", None) in ((), shape[:1]):
            return shape
    raise InputError(
        f"the move {name_of(move)} must return jt.moves.Candidates, with whole numbers of shape "
        "(candidates, changes) and one log_ratio or one for each"
    )


def _stepped(
    state: _State,
    offered: Candidates,
    price: Price,
    space: Space,
    heat: Float[Array, " walkers"],
    luck: Float[Array, " walkers"],
) -> _State:
    """Each walker draws among its candidates."""
    closed, changes = state.closed, _net_changes(offered.changes, state.closed.shape[1])
    keys, allowed = _keys_and_allowed(closed, changes, space)

    def changed(walker: Int[Array, ""], candidate: Int[Array, ""]) -> Bool[Array, " lines"]:
        lines = jnp.stack([line[walker, candidate] for line in changes])
        return closed[walker] ^ (lines[:, None] == np.arange(closed.shape[1])[None]).any(axis=0)

    def priced(carry: tuple[Array, Array, CostTable, Array]) -> tuple[Array, Array, CostTable, Array]:
        pending, costs, table, spoilt = carry
        which = jnp.divmod(pending.argmax(), pending.shape[1])
        b, key = changed(*which).astype(float), jnp.where(pending[which], keys[which], -1)
        wanted = pending[which] & space.connects(b)
        cost = price(jnp.where(wanted, b, closed[which[0]]), wanted)
        spoilt |= wanted & ~(cost > -jnp.inf)
        cost = jnp.where(wanted, jnp.where(jnp.isfinite(cost), cost, _RULED_OUT), jnp.inf)
        return pending & (keys != key), jnp.where(keys == key, cost, costs), table.entered(key, cost), spoilt

    # Under `vmap`, a loop on each member's own condition would copy every table on every trip.
    known, costs = state.table.find(keys)
    _, costs, table, spoilt = jax.lax.while_loop(
        lambda carry: eqxi.unvmap_any(carry[0]), priced, (allowed & ~known, costs, state.table, state.spoilt)
    )
    chosen = jax.vmap(_choice)(jnp.where(allowed, offered.log_ratio - costs / heat[:, None], -jnp.inf), luck)
    walkers = jnp.arange(len(closed))
    return state._replace(
        closed=jax.vmap(changed)(walkers, chosen), cost=costs[walkers, chosen], table=table, spoilt=spoilt
    )


def _net_changes(
    changes: Int[Array, "walkers candidates changes"], lines: int
) -> list[Int[Array, "walkers candidates"]]:
    """Without the lines that are turned over twice. `lines` stands for none."""
    each = list(jnp.unstack(jnp.where(changes < 0, lines, changes.clip(max=lines)), axis=2))
    for first, second in combinations(range(len(each)), 2):
        twice = each[first] == each[second]
        each[first], each[second] = (
            jnp.where(twice, lines, each[first]),
            jnp.where(twice, lines, each[second]),
        )
    return each


def _keys_and_allowed(
    closed: Bool[Array, "walkers lines"], changes: list[Int[Array, "walkers candidates"]], space: Space
) -> tuple[Int[Array, "walkers candidates"], Bool[Array, "walkers candidates"]]:
    """Each one's hash, and whether it keeps to the pins and the count of lines. Only the first may stay."""
    own, parts = keys_of(closed)[:, None], line_keys(closed.shape[1])
    # A pinned line counts as more loops than any other changes could make up for.
    gains = jnp.pad(jnp.where(space.free()[None], jnp.where(closed, -1, 1), 2 * len(parts)), ((0, 0), (0, 1)))
    keys, loops = own, (closed.sum(axis=1) - space.tree_size())[:, None]
    for line in changes:
        keys, loops = keys ^ parts[line], loops + jnp.take_along_axis(gains, line, axis=1)
    return keys, ((keys != own) & (loops >= 0) & (loops <= space.max_loops)).at[:, 0].set(True)


def _choice(log_weights: Float[Array, " options"], luck: Float[Array, ""]) -> Int[Array, ""]:
    """One by its weight. If none has any, the first."""
    running = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    return (running > luck * running[-1]).argmax()


def _among_modes(
    state: _State, sweep: Int[Array, ""], heat: Float[Array, " walkers"], luck: Float[Array, " walkers"]
) -> _State:
    """Note where restarts end. After the last, a walker that is at any of those draws among them all.

    That crosses any barrier between them, and prices nothing.
    """
    restart, own, last = sweep // _SETTLING, keys_of(state.closed), _RESTARTS * _SETTLING - 1
    modes, keys, costs = (
        old.at[restart].set(new, mode="drop")
        for old, new in zip(state[2:5], (state.closed, own, state.cost), strict=True)
    )
    flat = keys.ravel()
    once = jnp.where(jnp.tril(flat[:, None] == flat[None], -1).any(axis=1), jnp.inf, costs.ravel())
    chosen = jax.vmap(_choice)(-once[None] / heat[:, None], luck)
    jumps = (sweep == last) | ((sweep > last) & (own[:, None] == flat[None]).any(axis=1))
    closed = jnp.where(jumps[:, None], modes.reshape(len(flat), -1)[chosen], state.closed)
    return _State(closed, jnp.where(jumps, once[chosen], state.cost), modes, keys, costs, *state[5:])


def _swapped(
    state: _State,
    sweep: Int[Array, ""],
    heat: Float[Array, " walkers"],
    luck: Float[Array, " walkers"],
    chains: int,
) -> _State:
    """Offer neighbouring temperatures of a chain each other's topologies: odd pairs and even ones in turn."""
    walker = jnp.arange(len(heat))
    partner = walker + jnp.where((walker // chains + sweep) % 2 == 0, chains, -chains)
    partner = jnp.where((partner < 0) | (partner >= len(heat)), walker, partner)
    gain = (1 / heat - 1 / heat[partner]) * (state.cost - state.cost[partner])
    source = jnp.where(jnp.log(luck[jnp.minimum(walker, partner)]) < gain, partner, walker)
    return state._replace(closed=state.closed[source], cost=state.cost[source])
