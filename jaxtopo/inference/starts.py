"""Where a search starts: rows of weights, each of which stands for its heaviest tree."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.support.arrays import namespace, summed_by, to_jax
from jaxtopo.support.programs import stored

STARTS = 10


def default_starts(
    key: PRNGKeyArray, recorded: Bool[ArrayLike, " lines"], likelihood: object, count: int = STARTS
) -> Float[Array, "starts lines"]:
    """The tree of the most alike readings if the likelihood has any, the recorded state, and random trees."""
    known = [most_alike(likelihood)] if isinstance(likelihood, FieldModel) else []
    return _with_random(key, [*known, to_jax(recorded)], count)


@stored
def _with_random(key: PRNGKeyArray, known: list[Array], count: int) -> Float[Array, "starts lines"]:
    lines = len(known[0])
    return jnp.vstack([*known, jax.random.uniform(key, ((count - len(known)) * lines,)).reshape(-1, lines)])


def most_alike(model: FieldModel) -> Float[Array, " lines"]:
    """Weights below one, which are highest for the lines whose ends read most alike."""
    circuit, window = model.circuit, model.window
    parts = (window.columns, window.metered, model.customers.bus, circuit.ends, circuit.recorded)
    xp = namespace(parts)
    columns, metered, bus, ends, recorded = map(xp.asarray, parts)
    changes = columns[:, 1:, 0].reshape(len(bus), -1)
    meters, total = (summed_by(part, bus, circuit.n_buses) for part in (1.0 * metered, changes))
    start, end = (total / xp.maximum(meters, 1)[:, None])[ends]
    apart = xp.sum((start - end) ** 2, axis=1)
    # Meters on different phases read unlike however near they are.
    known = (meters[ends] > 0).all(axis=0) & (circuit.phases == 1)
    typical = xp.sum(known * apart) / xp.maximum(known.sum(), 1) + 1e-30
    return to_jax(-xp.where(known, apart, xp.where(recorded, 0, typical)))
