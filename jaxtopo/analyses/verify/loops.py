"""From the best tree to a search for closed loops, if the records have any or the readings suggest one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.analyses.verify.searcher import Searcher, closed_loops
from jaxtopo.costs import Cost
from jaxtopo.grid.graph import on_closed_loop
from jaxtopo.inference.posterior import Posterior, temperature_for
from jaxtopo.inference.subjects import Adjustable
from jaxtopo.likelihoods.field.fit import Plan
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.support.arrays import padded_size, to_jax
from jaxtopo.support.programs import brief

# In tempered nats: a closed loop that is nearer than this to the best tree takes a search of its own.
_MARGIN = 3.0
# So many of the nearest get a fit of their own first, of so many steps, where the trees needed theirs.
_REFITS, _STEPS = 2, 40
# None does that is so far behind at the parameters of the tree, and under the scales alone too.
_HOPELESS = 30.0
# The most loops that a search allows beyond those that it expects. It is repeated if it uses them all.
_SPARE_LOOPS = 2


def with_loops(searcher: Searcher, tree: Posterior, *, always: bool) -> Posterior:
    """The posterior with loops allowed; or `tree`, if none is likely and they are not `always` tried."""
    grid, found, model, b = searcher.grid, tree, tree.likelihood, np.asarray(tree.b)
    if expected := searcher.known_loops:
        b = np.maximum(b, searcher.pinned_loops | on_closed_loop(grid.source, grid.ends, grid.recorded))
    elif grid.n_loops:
        likely, model, b = _likely_loops(searcher, tree)
        expected = min(max(likely, always), _SPARE_LOOPS)
    stepwise = bool(tree.refitted) or searcher.known_loops > 0
    while expected and (room := min(padded_size(expected + _SPARE_LOOPS), grid.n_loops)) > model.max_loops:
        found = searcher.search(model.allowing(room), to_jax(b), stepwise=stepwise)
        model, b = found.likelihood, np.asarray(found.b)
        expected = room * (closed_loops(grid, b > 0) == room)
    return found


def prepare_loops(searcher: Searcher, likelihood: FieldModel) -> None:
    """Begin to compile what `with_loops` needs where no loop is known."""
    if searcher.grid.n_loops:
        tree, temperature = to_jax(searcher.starts[0]), temperature_for(likelihood)
        _closed_in_turn.prepare(likelihood.allowing(1), searcher.with_loops, tree, temperature)


def _likely_loops(searcher: Searcher, tree: Posterior) -> tuple[int, FieldModel, Float[np.ndarray, " lines"]]:
    """How many open lines of the best tree might as well be closed, and where a search should start."""
    model, temperature = tree.likelihood.allowing(1), temperature_for(tree.likelihood)
    topologies, behind = map(np.array, _closed_in_turn(model, searcher.with_loops, tree.b, temperature))
    models = [model] * len(behind)
    if tree.refitted and behind.min() >= _MARGIN:
        plain = searcher.by_scales(tree.b).likelihood.allowing(1)
        nearest = np.minimum(behind, _closed_in_turn(plain, searcher.with_loops, tree.b, temperature)[1])
        for index in (one for one in np.argsort(nearest)[:_REFITS] if nearest[one] < _HOPELESS):
            needed = (behind[index] - _MARGIN) * float(temperature)
            models[index], gain = _refitted(model, topologies[index], to_jax(np.array(needed)))
            behind[index] -= float(gain) / float(temperature)
    if not (likely := int((behind < _MARGIN).sum())):
        return 0, tree.likelihood, np.asarray(tree.b)
    return likely, models[behind.argmin()].allowing(0), topologies[behind.argmin()]


@brief
def _refitted(
    model: FieldModel, b: Float[Array, " lines"], needed: Float[Array, ""]
) -> tuple[FieldModel, Float[Array, ""]]:
    subject = Adjustable(model)
    start = subject.start()
    fit = subject.fit(b, start.point, Plan(_STEPS, needed=needed), start.memory, None)
    return model.at(fit.point), fit.gain


@brief
def _closed_in_turn(
    model: FieldModel, prior: Cost, tree: Float[Array, " lines"], temperature: Float[Array, ""]
) -> tuple[Float[Array, "loops lines"], Float[Array, " loops"]]:
    """`tree` with each of its open lines closed, and what that adds to its cost."""
    cost, opened = model.on_topologies(), jnp.flatnonzero(tree == 0, size=len(model.circuit.loops))
    topologies = tree[None] + jax.nn.one_hot(jnp.append(-1, opened), len(tree), dtype=tree.dtype)
    costs = jax.lax.map(lambda b: cost(b) / temperature + prior(b), topologies)
    return topologies[1:], costs[1:] - costs[0]
