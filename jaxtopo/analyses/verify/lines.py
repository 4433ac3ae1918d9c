"""From the posterior of the lines to their probabilities: where a check has failed, they are the prior's."""

from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.analyses.common.scope import Scope
from jaxtopo.analyses.verify.judgement import Judgement
from jaxtopo.analyses.verify.reach import lines_near
from jaxtopo.analyses.verify.report import Alternative, Impedance, MissingLine
from jaxtopo.constants import DECISIVE
from jaxtopo.grid.graph import build_graph
from jaxtopo.physics.linear import Kind

_LEAST_ALTERNATIVE = 0.001
# No line is surer than this for its prior alone, where the readings speak against the model.
_MOST_PRIOR = 0.9


class Lines(NamedTuple):
    """What is said of the lines of a study.

    Attributes:
        closed: The best topology.
        blind: The lines that no meter can judge, which keep their records and their prior.
        withheld: Those near a failed check.
        misfit: How badly each bus is explained; above one is a failure.
        lacking: Whether some line is surely missing, if perhaps not the first of `missing`.
    """

    closed: Bool[np.ndarray, " lines"]
    probability: Float[np.ndarray, " lines"]
    blind: Bool[np.ndarray, " lines"]
    withheld: Bool[np.ndarray, " lines"]
    misfit: Float[np.ndarray, " buses"]
    missing: tuple[MissingLine, ...]
    lacking: bool
    alternatives: tuple[Alternative, ...]


def withheld_from(prior: Float[np.ndarray, " lines"]) -> Float[np.ndarray, " lines"]:
    """What is stated of lines that could not be judged."""
    return np.asarray(prior.clip(1 - _MOST_PRIOR, _MOST_PRIOR))


def lines_of(judgement: Judgement, scope: Scope) -> Lines:
    """Those of `scope`."""
    solution, grid, assignment = judgement.solution, scope.grid, judgement.assignment
    network, found, closed = solution.network, solution.found, judgement.closed
    probability, prior = solution.by_line(np.asarray(found.probability)), grid.line_values("prior")

    misfit, read = judgement.misfit, solution.study.metered & ~assignment.aside
    metered = np.isin(np.arange(grid.n_buses), assignment.bus[read])
    spares = np.flatnonzero(network.kind == Kind.SPARE)
    ends, chances = network.bus[network.ends[spares]], np.asarray(found.probability)[spares]
    # Spares that stand for the same line share its probability.
    if lacking := bool(chances.sum() > DECISIVE):
        misfit[ends[chances.argmax()]] = np.maximum(misfit[ends[chances.argmax()]], 2)
    missing = (
        MissingLine(grid.bus_names[start], grid.bus_names[end], round(float(p), 6))
        for (start, end), p in zip(ends, chances, strict=True)
    )

    # A bus whose only meter belongs elsewhere may as well be fed from there.
    emptied = (scope.metered & ~metered)[grid.ends].any(axis=1)
    blind = scope.unseen(closed)
    withheld = (lines_near(grid, closed, metered, misfit > 1) | emptied) & (prior < 1)
    probability = probability * (1 - judgement.replaced).clip(0)
    probability = np.where(withheld, withheld_from(prior), np.where(blind, prior, probability))
    # An error of the model is taken for a missing line about as often as a real one is found.
    tree = np.isin(np.arange(grid.n_lines), build_graph(grid.source, grid.ends, closed).tree_line)
    probability, withheld = (
        np.where(given_way := lacking & tree & ~closed, 0.5, probability),
        withheld | given_way,
    )
    topologies = np.asarray(found.topologies)
    alike = (topologies[:, spares] == topologies[0, spares]).all(axis=1)
    weights = np.asarray(found.weights) * alike * max(1 - judgement.replaced.sum(), 0)
    alternatives = tuple(
        Alternative(
            tuple(compress(grid.line_names, closed & ~other)),
            tuple(compress(grid.line_names, other & ~closed)),
            round(weight, 6),
        )
        for other, weight in zip(solution.by_line(topologies) > 0, weights.tolist(), strict=True)
        if weight >= _LEAST_ALTERNATIVE
        and (other != closed).any()
        and not (other != closed)[withheld | blind].any()
    )
    likely = sorted(
        (one for one in missing if one.probability >= 1 - DECISIVE), key=lambda one: -one.probability
    )
    return Lines(
        np.where(blind, grid.recorded | (prior == 1), closed),
        probability,
        blind,
        withheld,
        misfit,
        tuple(likely),
        lacking,
        alternatives,
    )


def fitted_impedances(judgement: Judgement, found: Lines) -> tuple[Impedance, ...]:
    """Those of the closed lines whose impedance was a guess, if a meter lies beyond them."""
    solution, grid = judgement.solution, judgement.solution.study.grid
    link, factors = solution.network.link, np.exp(solution.problem.parameters.factors.length)
    return tuple(
        Impedance(line.name, *(float(f"{ohm * factors[own]:.4g}") for ohm in (line.r_ohm, line.x_ohm)))
        for line, own, seen in zip(
            grid.lines, link, found.closed & ~found.blind & ~found.withheld, strict=True
        )
        if line.spread and own >= 0 and seen
    )
