"""From a baseline's scores to probabilities."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit, softmax

from jaxtopo.case import Case
from jaxtopo.inference.baselines.distances import Across, Values
from jaxtopo.inference.baselines.tuned import Tuned
from jaxtopo.support.arrays import namespace

_MOST_LOG_ODDS = 12
_USUAL_SAMPLES = 100


class LineFeatures(NamedTuple):
    """What speaks for each line's being open, and the loops that need one open line each."""

    values: Float[Values, "lines features"]
    loops: Float[np.ndarray, "lines loops"]
    movable: Bool[np.ndarray, " lines"]
    recorded: Bool[np.ndarray, " lines"]


class Places(NamedTuple):
    """Some places for each meter, as a bus and a phase, with what speaks for each."""

    place: Int[np.ndarray, "meters places 2"]
    values: Float[np.ndarray, "meters places features"]
    possible: Bool[np.ndarray, "meters places"]


def line_features(case: Case, across: Across | None = None) -> LineFeatures:
    """Whether a line is recorded as open, and then how many rivals it has; and the variance across it."""
    grid, movable = case.grid, case.movable
    # A loop that the records have closed stays so.
    radial = movable[grid.graph.chords] & ~grid.recorded[grid.graph.chords]
    loops, rivals = grid.graph.loops[:, radial] * movable[:, None], np.ones(grid.n_lines)
    rivals[grid.graph.chords[radial]] = np.abs(loops).sum(axis=0)
    columns, xp = [1.0 * ~grid.recorded, np.log(rivals)], namespace(across)
    if across is not None:
        known = across.known
        usual = (across.variance * known).sum() / xp.maximum(known.sum(), 1) + 1e-30
        level = xp.log(across.variance / usual + 1e-6)
        level = known * (level - (level * known).sum() / xp.maximum(known.sum(), 1))
        columns += [level, level * np.log(case.readings.samples / _USUAL_SAMPLES), xp.log(across.span)]
    return LineFeatures(xp.stack(columns, axis=1), loops, movable, grid.recorded)


def line_probability(features: LineFeatures, tuned: Tuned) -> Float[Values, " lines"]:
    """That each line is closed, if a tree's probability is the product of its open lines' odds.

    By the matrix-tree theorem a line is then open with probability uₗ cₗᵀ (Cᵀ U C)⁻¹ cₗ, for the odds u and
    the loops C.
    """
    xp, loops, (*weights, doubt) = namespace(features), features.loops, tuned.lines

    def opened(odds: Float[Values, " lines"]) -> Float[Values, " lines"]:
        weighted = odds[:, None] * loops
        return (weighted * xp.linalg.solve(loops.T @ weighted, loops.T).T).sum(axis=1)

    odds = xp.exp(xp.clip(features.values @ np.array(weights, dtype=float), -_MOST_LOG_ODDS, _MOST_LOG_ODDS))
    chance = expit(-doubt) * opened(odds) + expit(doubt) * opened(np.ones(len(loops)))
    return xp.where(loops.any(axis=1), 1 - xp.clip(chance, 0, 1), 1.0 * features.recorded)


def likeliest(
    places: Places, tuned: Tuned
) -> tuple[Int[np.ndarray, "meters 2"], Float[np.ndarray, " meters"]]:
    """Each meter's best place and its probability, by a softmax; NaN if it has none."""
    assert tuned.meters is not None
    (*weights, trust), judged = tuned.meters, np.asarray(places.possible.any(axis=1))
    chance = softmax(np.where(places.possible | ~judged[:, None], places.values @ weights, -np.inf), axis=1)
    best = places.place[np.arange(len(chance)), chance.argmax(axis=1)]
    return best, np.where(judged, expit(trust) * chance.max(axis=1), np.nan)
