"""Markov chains over topologies, in one loop. They share a table of the costs that they have met."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtopo.costs import name_of
from jaxtopo.errors import InputError
from jaxtopo.grid import GridArrays
from jaxtopo.inference.moves import Candidates, Move
from jaxtopo.inference.search import Space

Price: TypeAlias = Callable[[Float[Array, " lines"], Bool[Array, ""]], Float[Array, ""]]
"""The cost of a topology, which may be anything if it is not wanted. NaN spoils the run."""

_TABLE_BITS = 16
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


class _Table(NamedTuple):
    """Each topology has two places. Of those that want one, the likeliest keeps it."""

    key: Int[Array, " places"]
    cost: Float[Array, " places"]

    @staticmethod
    def places(key: Int[Array, "*shape"]) -> tuple[Int[Array, "*shape"], Int[Array, "*shape"]]:
        return key & (2**_TABLE_BITS - 1), (key >> _TABLE_BITS) & (2**_TABLE_BITS - 1)

    def find(self, key: Int[Array, "*shape"]) -> tuple[Bool[Array, "*shape"], Float[Array, "*shape"]]:
        first, second = self.places(key)
        place = jnp.where(self.key[first] == key, first, second)
        return self.key[place] == key, self.cost[place]

    def entered(self, key: Int[Array, ""], cost: Float[Array, ""]) -> "_Table":
        places = jnp.stack(self.places(key))
        place = places[self.cost[places].argmax()]
        costs = self.cost.at[place].min(cost)
        place = jnp.where(costs[place] == cost, place, len(costs))
        return _Table(self.key.at[place].set(key, mode="drop"), costs)


class _State(NamedTuple):
    """The walkers, level by level of temperature, and the topologies at which the restarts ended."""

    closed: Bool[Array, "walkers lines"]
    cost: Float[Array, " walkers"]
    modes: Bool[Array, "restarts walkers lines"]
    mode_keys: Int[Array, "restarts walkers"]
    mode_costs: Float[Array, "restarts walkers"]
    table: _Table
    spoilt: Bool[Array, ""]


def keys_of(b: Float[Array, "*batch lines"]) -> Int[Array, "*batch"]:
    """A hash of each topology, which turning a line over changes by that line's part."""
    parts = jnp.asarray(_parts(b.shape[-1])[:-1]).reshape((1,) * (b.ndim - 1) + (-1,))
    return jnp.bitwise_xor.reduce(jnp.where(b > 0, parts, 0), axis=-1)


def _parts(lines: int) -> Int[np.ndarray, " lines+1"]:
    return np.append(np.random.default_rng(0).integers(1, 2**62, lines), 0)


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

    def sweep(state: _State, entry: tuple[Array, PRNGKeyArray]) -> tuple[_State, tuple[Array, Array]]:
        number, (for_starts, for_moves, for_choices) = entry[0], jax.random.split(entry[1], 3)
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

    never, shape = jnp.full(2**_TABLE_BITS, jnp.inf, float), (_RESTARTS, len(heat))
    modes = jnp.zeros((*shape, lines), bool), jnp.full(shape, -1, int), jnp.full(shape, jnp.inf, float)
    table = _Table(jnp.full(len(never), -1, int), never)
    state = _State(modes[0][0], modes[2][0], *modes, table, jnp.array(False))
    sweeps = scouting + plan.warm_up + plan.draws
    state, (closed, cost) = jax.lax.scan(sweep, state, (jnp.arange(sweeps), jax.random.split(key, sweeps)))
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
    closed, lines = state.closed, state.closed.shape[1]
    # A line that is turned over twice stays as it is, and `lines` stands for none.
    changes = list(
        jnp.unstack(jnp.where(offered.changes < 0, lines, offered.changes.clip(max=lines)), axis=2)
    )
    for later in range(len(changes)):
        for earlier in range(later):
            twice = changes[earlier] == changes[later]
            changes[earlier], changes[later] = (jnp.where(twice, lines, changes[i]) for i in (earlier, later))

    own, parts = keys_of(closed)[:, None], jnp.asarray(_parts(lines))
    gains = jnp.pad(jnp.where(space.free()[None], jnp.where(closed, -1, 1), lines), ((0, 0), (0, 1)))
    keys, loops = own, (closed.sum(axis=1) - space.tree_size())[:, None]
    for line in changes:
        keys, loops = keys ^ parts[line], loops + jnp.take_along_axis(gains, line, axis=1)
    allowed = (keys != own) & (loops >= 0) & (loops <= space.max_loops) & (offered.log_ratio > -jnp.inf)
    allowed = allowed.at[:, 0].set(True)

    def changed(walker: Int[Array, ""], candidate: Int[Array, ""]) -> Bool[Array, " lines"]:
        return closed[walker] ^ (
            jnp.stack([line[walker, candidate] for line in changes])[:, None] == np.arange(lines)[None]
        ).any(axis=0)

    def priced(carry: tuple[Array, Array, _Table, Array]) -> tuple[Array, Array, _Table, Array]:
        pending, costs, table, spoilt = carry
        walker, candidate = jnp.divmod(pending.argmax(), pending.shape[1])
        b, wanted, key = (
            changed(walker, candidate).astype(float),
            pending[walker, candidate],
            keys[walker, candidate],
        )
        sound = wanted & space.connects(b)
        cost = jnp.where(sound, price(jnp.where(sound, b, closed[walker]), sound), jnp.inf)
        cost, spoilt = jnp.where(cost > -jnp.inf, cost, jnp.inf), spoilt | ~(cost > -jnp.inf)
        same = pending & (keys == key)
        return (
            pending & ~same,
            jnp.where(same, cost, costs),
            table.entered(jnp.where(wanted, key, -1), cost),
            spoilt,
        )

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
