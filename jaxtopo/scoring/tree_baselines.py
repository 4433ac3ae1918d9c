"""Simple methods for cases with no grid, to compare `discover` with.

All get its cleaned readings, and the two that only build trees its groups too. Of the settings tried on the
tuning trials, theirs found most clear branches. Each states the share of its branches that was right there.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from scipy.spatial.distance import squareform

from jaxtopo.analyses.discover import Street, find_streets
from jaxtopo.analyses.discover.steps import plain_steps, steps_of
from jaxtopo.constants import TREE_CONSTANTS
from jaxtopo.inference.growth.start import first_tree
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters.exports import exports_in
from jaxtopo.io.meters.roster import read_roster
from jaxtopo.scoring.cases import CaseFiles

_Fed: TypeAlias = Iterator[Bool[np.ndarray, " meters"]]

# The least correlation within a phase, the gap in it that makes a branch, and the share of its branches that
# are right.
_PHASE, _GAP, _CLUSTERS_RIGHT = 0.1, 0.05, 0.02
# Likewise for a line of the Chow-Liu tree, in information lost; and for a joined one, in ohms.
_LOSS, _LINKS_RIGHT = 0.02, 0.01
_OHM, _JOINS_RIGHT = 0.008, 0.4
_GROUPS_RIGHT = 0.9


def correlation_clustering(files: CaseFiles) -> dict[str, Any]:
    """Average linkage of the steps less their mean.

    The phases that move most against each other are one transformer.
    """
    streets = _streets(files)
    names = np.array([name for street in streets for name in street.meters])
    steps = np.hstack([plain_steps(one.readings, one.base_volts)[0] for one in streets])
    correlation = np.corrcoef((steps - steps.mean(axis=1, keepdims=True)).T)
    group = (
        fcluster(linkage(squareform(1 - correlation, checks=False), "average"), 1 - _PHASE, "distance") - 1
    )
    members = np.eye(group.max() + 1)[group] / np.bincount(group)
    against, transformer = members.T @ correlation @ members, np.arange(group.max() + 1)
    for one, other in zip(*np.unravel_index(np.argsort(against, axis=None), against.shape), strict=True):
        if (both := np.isin(transformer, transformer[[one, other]])).sum() <= 3 and against[one, other] < 0:
            transformer[both] = transformer[both].min()
    phase = np.array([np.count_nonzero(transformer[:one] == own) for one, own in enumerate(transformer)])
    meters = zip(names.tolist(), transformer[group].tolist(), phase[group].tolist(), strict=True)
    fed = (
        names[own][some]
        for own in transformer[group] == np.unique(transformer)[:, None]
        for some in _clusters(steps[:, own])
    )
    return _answer(meters, fed, _CLUSTERS_RIGHT)


def chow_liu(files: CaseFiles) -> dict[str, Any]:
    """The spanning tree of most mutual information, from the calmest meter."""

    def branches(street: Street) -> _Fed:
        steps = plain_steps(street.readings, street.base_volts)[0]
        apart = 1 - np.corrcoef((steps - steps[:, [calmest := steps.std(axis=0).argmin()]] / 2).T) ** 2 + 1e-9
        order, above = breadth_first_order(minimum_spanning_tree(apart), calmest, directed=False)
        fed = np.eye(len(order), dtype=bool)
        for node in order[:0:-1]:
            fed[above[node]] |= fed[node]
        return (fed[node] for node in order[1:] if apart[node, above[node]] > _LOSS)

    return _within_groups(files, branches, _LINKS_RIGHT)


def neighbour_joining(files: CaseFiles) -> dict[str, Any]:
    """Joining on regressed resistances, or without kW on the covariance's root: `discover`'s start."""

    def branches(street: Street) -> _Fed:
        moments = steps_of(street.readings, street.base_volts, TREE_CONSTANTS).moments(street.known.site)
        tree = first_tree(moments, street.phase, street.known.site, TREE_CONSTANTS)
        return iter(tree.beyond[tree.optional & (tree.ohm > _OHM)])

    return _within_groups(files, branches, _JOINS_RIGHT)


BASELINES: dict[str, Callable[[CaseFiles], dict[str, Any]]] = {
    "correlation-clustering": correlation_clustering,
    "chow-liu": chow_liu,
    "neighbour-joining": neighbour_joining,
}


def _streets(files: CaseFiles) -> list[Street]:
    roster = read_roster(exports_in(files.readings), files.meter_table, files.options)
    return find_streets(
        Records(roster.star, roster.meters, files.options).readings(files.readings),
        roster,
        TREE_CONSTANTS,
        [],
    )


def _clusters(steps: Float[np.ndarray, "times meters"]) -> _Fed:
    """Those that stay apart for long. Across phases the neutral's sign is turned."""
    count = steps.shape[1]
    if count < 3:
        return
    merges = linkage(
        squareform(1 - np.abs(np.corrcoef((steps - steps.mean(axis=1, keepdims=True)).T)), checks=False),
        "average",
    )
    fed, heights = [*np.eye(count, dtype=bool)], [0.0] * count
    for *pair, height, _ in merges:
        yield from (fed[int(one)] for one in pair if height - heights[int(one)] > _GAP)
        fed.append(fed[int(pair[0])] | fed[int(pair[1])])
        heights.append(height)


def _within_groups(files: CaseFiles, branches: Callable[[Street], _Fed], right: float) -> dict[str, Any]:
    streets = _streets(files)
    meters = (
        (name, number, phase)
        for number, one in enumerate(streets)
        for name, phase in zip(one.meters, one.phase.tolist(), strict=True)
    )
    return _answer(meters, (np.array(one.meters)[fed] for one in streets for fed in branches(one)), right)


def _answer(
    meters: Iterator[tuple[str, int, int]], branches: Iterator[np.ndarray], right: float
) -> dict[str, Any]:
    return {
        "meters": [
            {"name": name, "transformer": str(own), "phase": "abc"[phase], "probability": _GROUPS_RIGHT}
            for name, own, phase in meters
        ],
        "branches": [{"meters": fed.tolist(), "probability": right} for fed in branches],
    }
