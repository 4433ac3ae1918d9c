"""A switching within the window: the tracker's evidence, summed forwards and backwards from every step.

The test of residuals misses a switching that moves much load, which it takes for a step in the loads.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtopo.analyses.verify.halves import disputed_lines
from jaxtopo.analyses.verify.searcher import Searcher
from jaxtopo.analyses.verify.solved import Solved
from jaxtopo.costs import Objective
from jaxtopo.inference.posterior import Posterior, space_of
from jaxtopo.inference.search import Space
from jaxtopo.inference.switchings import Evidence, evidence_of
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.steps import BLOCKS, StepModel
from jaxtopo.likelihoods.field.window import series_of
from jaxtopo.support.arrays import padded, to_jax
from jaxtopo.support.programs import brief

# In nats. It is below the tracker's, since a window has far fewer readings than a year.
_THRESHOLD = 11.0
# The fit may have the wrong one of two topologies by turns, so what a jump lacks of these nats counts twice.
_CLEAR = 5.0
# So many steps are priced at once, and at least so many must bear a jump out.
_WIDTH, _FEWEST = 64, 2


def switching_in(solved: Solved) -> int | None:
    """The first row after the clearest switching to or from the topology found, if any."""
    (grid, loads, readings, *_), found = solved.question, solved.found
    if not grid.n_loops:
        return None
    model, prior = found.likelihood, solved.searcher.prior_for(found.likelihood)
    series = series_of(readings, loads, model.customers)
    rows = np.flatnonzero(series.observed.any(axis=1))
    if len(rows) < 2 * (_FEWEST + 1):
        return None
    steps, read = np.diff(series.values[rows], axis=0), series.observed[rows[1:]] & series.observed[rows[:-1]]
    space = space_of(model, prior, meshed=True)
    parts = [
        _evidence(
            model, space, prior, found.b, *(to_jax(padded(part[cut], _WIDTH).T) for part in (steps, read))
        )
        for cut in (slice(first, first + _WIDTH) for first in range(0, len(steps), _WIDTH))
    ]
    odds, *pieces = zip(*parts, strict=True)
    by_step, gap = [np.hstack(each)[:, : len(steps)] for each in pieces], np.diff(rows) > 1
    if not (allowed := np.isfinite(odds[0])).any():
        return None

    def summed(way: slice) -> Float[np.ndarray, "moves steps"]:
        evidence = Evidence(np.asarray(odds[0])[allowed], *(part[allowed][:, way] for part in by_step))
        return np.asarray(_from_each_step(evidence, gap[way])[:, way] + evidence.odds[:, None])

    nats = np.maximum(summed(slice(None)), summed(slice(None, None, -1))).max(axis=0)
    # Whichever way it was found, enough readings must be left to judge.
    nats[:_FEWEST] = nats[-_FEWEST:] = -np.inf
    row = int(rows[nats.argmax() + 1])

    def search(part: FieldModel, thorough: bool) -> Posterior:
        return solved.searcher.search(part, found.b, quick=not thorough)

    # A wrong model sees jumps everywhere, and cutting at those would go on until its misfit no longer shows.
    if nats.max() <= _THRESHOLD or (
        found.poor_fit and not disputed_lines(search, model, loads, readings, row).any()
    ):
        return None
    return row


def prepare_switching(searcher: Searcher, likelihood: FieldModel) -> None:
    """Begin to compile what `switching_in` needs."""
    if searcher.grid.n_loops:
        prior, steps = searcher.prior_for(likelihood), np.zeros((len(likelihood.customers.bus), 3, _WIDTH))
        arrays = map(to_jax, (searcher.starts[0], steps, steps[:, 0] > 0))
        _evidence.prepare(likelihood, space_of(likelihood, prior, meshed=True), prior, *arrays)


def _from_each_step(evidence: Evidence, gap: Bool[np.ndarray, " steps"]) -> Float[np.ndarray, "moves steps"]:
    """The nats for a move that is made in that step, and lasts for as long as suits it best.

    They are against no move, and against its having held from the first step on.
    """
    onset = evidence.onset(np.roll(evidence.dark, 1, axis=1) | gap[None])
    onset += np.minimum(onset - _CLEAR, 0)
    sums = np.cumsum(evidence.after, axis=1)
    best = np.maximum.accumulate(sums[:, ::-1], axis=1)[:, ::-1]
    best = np.pad(best[:, _FEWEST:], ((0, 0), (0, _FEWEST)), constant_values=-np.inf)
    return np.asarray(onset - sums + np.minimum(best, 0))


@brief
def _evidence(
    likelihood: FieldModel,
    space: Space,
    prior: Objective,
    b: Float[Array, " lines"],
    steps: Float[Array, "customers 3 steps"],
    read: Bool[Array, "customers steps"],
) -> Evidence:
    model = StepModel.of(likelihood)
    sizes = jax.tree.map(lambda size: jnp.tile(size, (BLOCKS, 1)), model.first_sizes())
    core = model.core(sizes, steps, read.any(axis=1), jnp.zeros(len(read)))
    return evidence_of(model, core, space, space.moves(b), prior, read, jnp.asarray(_THRESHOLD))
