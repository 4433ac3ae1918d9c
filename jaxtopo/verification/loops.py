"""Whether closing some open line of the best tree might explain the readings as well, or better."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.costs import Cost
from jaxtopo.inference.posterior import Posterior, temperature_for
from jaxtopo.likelihoods.field.fit import Plan, fit_parameters
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.parameters import Parameters

# In tempered nats: a closed loop that is nearer than this to the best tree takes a search of its own.
_MARGIN = 3.0
# So many of the nearest get a fit of their own first, of so many steps, where the trees needed theirs.
_REFITS, _STEPS = 2, 20


class Closing(NamedTuple):
    """How many open lines are worth a search for closed loops, and where that search should start."""

    lines: int
    b: Float[Array, " lines"]
    parameters: Parameters


def likely_loops(tree: Posterior, prior: Cost) -> Closing:
    """Close each open line of the best tree in turn."""
    model, temperature = tree.likelihood.allowing(1), temperature_for(tree.likelihood)
    topologies, behind = map(np.array, _closed_in_turn(model, prior, tree.b, temperature))
    parameters = [model.parameters] * len(behind)
    if tree.refitted and behind.min() >= _MARGIN:
        for index in np.argsort(behind)[:_REFITS]:
            plan = Plan(jnp.asarray(_STEPS), needed=(behind[index] - _MARGIN) * temperature)
            fit = _fit(model, jnp.asarray(topologies[index]), plan)
            behind[index], parameters[index] = behind[index] - fit.gain / temperature, fit.parameters
    best = int(behind.argmin())
    return Closing(int((behind < _MARGIN).sum()), jnp.asarray(topologies[best]), parameters[best])


_fit = eqx.filter_jit(fit_parameters)


@eqx.filter_jit
def _closed_in_turn(
    model: FieldModel, prior: Cost, tree: Float[Array, " lines"], temperature: Float[Array, ""]
) -> tuple[Float[Array, "loops lines"], Float[Array, " loops"]]:
    """`tree` with each of its open lines closed, and what that adds to its cost."""
    cost, opened = model.on_topologies(), jnp.flatnonzero(tree == 0, size=len(model.circuit.loops))
    topologies = tree[None] + jax.nn.one_hot(jnp.append(-1, opened), len(tree), dtype=tree.dtype)
    costs = jax.lax.map(lambda b: cost(b) / temperature + prior(b), topologies)
    return topologies[1:], costs[1:] - costs[0]
