"""What steps of the voltage say of each move from a topology: that it was made just then, or before."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.analyses.track.steps import StepModel, step_costs
from jaxtopo.costs import Objective
from jaxtopo.inference.search import Moves, Space
from jaxtopo.likelihoods.field.sparse import Core
from jaxtopo.measurements.bands import Values
from jaxtopo.physics.trees import Cotree, open_lightest_lines
from jaxtopo.support.arrays import namespace

ONCE_A_YEAR = 1 / (365.25 * 288)
"""As a rate for each reading, at five minutes."""

# Steps are not independent, nor their variances exact.
_TEMPERATURE = 1.5
# The log-odds against a step that looks as if it came from some other topology.
_STRAY = 3.0
# An error of the model that stays fixed would add up. So a step counts less by this share, and these nats.
_DISCOUNT, _DRIFT = 0.15, 0.08
# The log-odds against a switching that shows no jump, and for one while its meters were silent.
_UNSEEN, _IN_THE_DARK = 8.0, 2.0
# A jump alone leaves an alarm this many nats short, as some disturbances look just like a switching.
_SHORT = 2.0
# The share of the largest flow on a loop that closing or opening it moves.
_CIRCULATING = 0.3


class Evidence(NamedTuple):
    """In nats against no move, by its flat index. A move that is not allowed has odds of minus infinity.

    Attributes:
        odds: Its prior log-probability, given that some move is made.
        after: For a step that comes after it.
        jump: For the step in which it is made.
        dark: Whether most of the meters that it would move are silent. Their load may then be off, which
            looks as if it had moved, so the step says nothing.
    """

    odds: Float[Values, " moves"]
    after: Float[Values, "moves steps"]
    jump: Float[Values, "moves steps"]
    dark: Bool[Values, "moves steps"]

    def onset(self, waking: Bool[Values, "moves steps"]) -> Float[Values, "moves steps"]:
        """For a step that is the first after the move. A `waking` one follows a time of silence."""
        xp = namespace(self, waking)
        unseen = self.after + xp.where(waking, _IN_THE_DARK, -_UNSEEN)
        return xp.where(self.dark, -np.inf, xp.logaddexp(self.jump, unseen))


def evidence_of(
    model: StepModel,
    core: Core,
    space: Space,
    moves: Moves,
    prior: Objective | None,
    read: Bool[Array, "customers steps"],
    faults: Float[Array, " customers"],
    threshold: Float[Array, ""],
) -> Evidence:
    """That of the steps in `core`, which these meters have `read`, for an alarm at `threshold` nats.

    `faults` are the nats for each meter's having gone wrong. A move must explain more than a fault at an end
    of the lines that it switches would.
    """
    tree = open_lightest_lines(space.loops, moves.b)
    flows, meters = model.beyond(tree, model.mean), read.any(axis=1).sum()
    both = jnp.stack([flows, model.beyond(tree, model.swing)])
    at_buses = jnp.zeros(len(model.mean)).at[model.sparse.customers.bus].max(faults)
    at_ends = jnp.append(at_buses[model.sparse.ends[:, : len(flows)]].max(axis=0), 0)
    faulty = jnp.maximum(at_ends[moves.left_out][:, None], at_ends[space.movable][None]).reshape(-1, 1)
    # The last is no move.
    (queue,) = jnp.nonzero(moves.allowed.ravel(), size=moves.allowed.size + 1, fill_value=-1)

    def price(index: Int[Array, ""], found: tuple[Array, Array]) -> tuple[Array, Array]:
        move = queue[index]
        b = jnp.where(move < 0, moves.b, space.apply(moves, move))
        loop = jnp.abs(tree.loops[move // len(space.movable)])
        exchange = b.sum() == moves.b.sum()
        moved = jnp.where(exchange, flows @ (b < moves.b), _CIRCULATING * jnp.max(loop * flows))
        costs = step_costs(*model.terms(model.jumping(core, both, loop * moved, b > moves.b), b), meters)
        return found[0].at[move].set(costs), found[1].at[move].set(0.0 if prior is None else prior(b))

    never = jnp.full((len(queue), 2, read.shape[1]), jnp.inf, float)
    costs, priors = jax.lax.fori_loop(0, moves.allowed.sum() + 1, price, (never, never[:, 0, 0]))
    after, jump = (costs[-1:, :1] - costs[:-1]).swapaxes(0, 1) / _TEMPERATURE
    after, jump = (jnp.clip(nats - faulty / _TEMPERATURE, jnp.minimum(nats, 0)) for nats in (after, jump))
    odds = jnp.where(moves.allowed.ravel(), jax.nn.log_softmax(-priors[:-1]), -jnp.inf)

    # A step may look like one of any move by mishap. That bounds what it proves, and keeps the moves' ranks.
    stray, lookalike = (jax.nn.logsumexp(odds[:, None] + nats, axis=0)[None] for nats in (after, jump))
    stray = jnp.logaddexp(stray, 0) - _STRAY
    after = jnp.logaddexp(after, stray) - jnp.logaddexp(0, stray)
    jump -= jnp.logaddexp(0, lookalike - threshold + _SHORT)
    dark = jnp.tile(_dark(model, tree, read)[space.movable], (len(space.loops), 1))
    return Evidence(odds, jnp.where(dark, 0, after - _DISCOUNT * jnp.abs(after)) - _DRIFT, jump, dark)


def _dark(model: StepModel, tree: Cotree, read: Bool[Array, "customers steps"]) -> Bool[Array, "lines steps"]:
    def beyond(meters: Bool[Array, " customers"]) -> Float[Array, " lines"]:
        return model.beyond(tree, jnp.zeros(len(model.mean)).at[model.sparse.customers.bus].add(1.0 * meters))

    return (2 * jax.vmap(beyond, 1, 1)(read) < beyond(model.metered)[:, None]) | ~read.any(axis=0)[None]
