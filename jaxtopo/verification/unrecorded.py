"""A direct test for a line that the records lack: would a tree with one more line fit far better?

The test of residuals sees only that the wrong line drops more than it should, which a busy load does too.
The stronger sign is two meters that read alike although the path between them is long.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress, pairwise
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from scipy.special import expit

from jaxtopo.grid import BASE_KW, Grid, Line
from jaxtopo.grid.graph import build_graph
from jaxtopo.inference.posterior import CAUTION, DECISIVE, Posterior, temperature_for
from jaxtopo.inference.subjects import Adjustable
from jaxtopo.likelihoods.field.circuit import circuit_of
from jaxtopo.likelihoods.field.fit import SKIP, Plan
from jaxtopo.likelihoods.field.likelihood import BandedLikelihood
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.support.arrays import padded, to_jax
from jaxtopo.support.programs import brief, stored

_NEIGHBOURS, _MOST_TRIALS, _MOST_FITS, _FIT_STEPS = 3, 64, 5, 100
# On the true tree, two meters are at least about as far apart as any two between them.
_SHORTCUT = 1.2
# The common factor of the service lines falls below this where the readings show none.
_NO_SERVICES = -7.0


class _Trial(NamedTuple):
    promise: float
    line: Line
    opened: int
    path: list[int]


class Proposal(NamedTuple):
    """A line, the probability of it or one much like it, and the buses on the loop that it closes."""

    line: Line
    probability: float
    between: Bool[np.ndarray, " buses"]


def unrecorded_lines(grid: Grid, found: Posterior, phases: Sequence[str]) -> list[Proposal]:
    """The lines that may be there, though they are no candidates. `found` must be a tree.

    `phases` are those of the meters. In three phases the trials are slow to compile, so it takes a poor fit.
    """
    fitted, closed = found.likelihood.allowing(0), np.asarray(found.b) > 0
    likelihood = _impartial(fitted)
    if likelihood.circuit.phases == 1:
        grid = grid.single_phase()
    elif not found.poor_fit:
        return []
    by_phase = [_distances(likelihood, np.array(phases) == phase) for phase in sorted(set(phases))]
    metered = np.any([buses for buses, _ in by_phase], axis=0)
    trials = [trial for each in by_phase for trial in _trials(grid, closed, *each)]
    trials = sorted(trials, key=lambda trial: -trial.promise)[:_MOST_TRIALS]
    if not trials:
        return []

    def cost_of(start: BandedLikelihood, trial: _Trial | None, steps: int) -> float:
        return float(_fitted_cost(_on_tree(start, grid, closed, trial), to_jax(np.array(steps))))

    costs = np.array([cost_of(likelihood, trial, SKIP) for trial in (None, *trials)])
    screened = np.nan_to_num(costs[0] - costs[1:])
    best = [trials[index] for index in np.argsort(-screened)[:_MOST_FITS] if screened[index] > 0]
    if not best:
        return []

    # Without its factors even the true tree may fit badly, so what counts is the gain with both fitted anew.
    def cost(trial: _Trial | None) -> float:
        return min(cost_of(start, trial, _FIT_STEPS) for start in (fitted, likelihood))

    # With service lines to fit, a trial gains more by chance.
    temperature = float(temperature_for(likelihood)) * (CAUTION if _has_services(fitted) else 1)
    gains = (cost(None) - np.array([cost(trial) for trial in best])) / temperature
    prior = _prior(grid, closed, metered)
    chances = expit(np.nan_to_num(gains) + np.log([prior[trial.path[0], trial.path[-1]] for trial in best]))
    proposals, taken = [], np.zeros(grid.n_buses, dtype=bool)
    for index in np.argsort(-gains):
        between = np.isin(np.arange(grid.n_buses), best[index].path)
        if chances[index] > 1 - DECISIVE and not (taken & between).any():
            taken |= between
            proposals.append(Proposal(best[index].line, float(chances[index]), between))
    return proposals


def _prior(
    grid: Grid, closed: Bool[np.ndarray, " lines"], metered: Bool[np.ndarray, " buses"]
) -> Float[np.ndarray, "buses buses"]:
    """The share of each pair of meters in one missing line: the larger, the fewer lines lie between."""
    ends = np.vstack([grid.ends[closed], np.argwhere(np.outer(grid.source, grid.source))])
    tree = coo_array((np.ones(len(ends)), tuple(ends.T)), (grid.n_buses,) * 2)
    weights = 1 / np.maximum(shortest_path(tree.tocsr(), directed=False), 1)
    return np.asarray(weights / np.triu(weights[metered][:, metered], 1).sum())


@stored
def _fitted_cost(tree: BandedLikelihood, steps: Int[Array, ""]) -> Float[Array, ""]:
    """The cost of a grid that has no loops, after so many steps of a fit."""
    subject, b = Adjustable(tree), jnp.ones(tree.circuit.n_lines)
    start = subject.start()
    fit = subject.fit(b, start.point, Plan(steps, tolerance=0.1, needed=-math.inf), start.memory, None)
    return subject.cost(fit.point)(b)


def _has_services(likelihood: BandedLikelihood) -> bool:
    return bool(np.asarray(likelihood.parameters.factors.services)[0] > _NO_SERVICES)


def _impartial(likelihood: BandedLikelihood) -> BandedLikelihood:
    """Without the factors that can mimic a missing line, unless service lines need them."""
    scales, factors = likelihood.parameters
    if _has_services(likelihood):
        return likelihood
    exposure, length = (to_jax(np.zeros(each.shape)) for each in (factors.exposure, factors.length))
    return likelihood.with_parameters(Parameters(scales, factors._replace(exposure=exposure, length=length)))


def _trials(
    grid: Grid,
    closed: Bool[np.ndarray, " lines"],
    metered: Bool[np.ndarray, " buses"],
    apart: Float[np.ndarray, "buses buses"],
) -> Iterator[_Trial]:
    """For each pair of like meters, the lines between them across which the readings differ by more."""
    kv, graph = grid.bus_values("kv"), build_graph(grid.source, grid.ends, closed)
    possible = (
        metered[:, None] & metered[None] & (kv[:, None] == kv[None]) & ~np.eye(grid.n_buses, dtype=bool)
    )
    nearest = np.argsort(np.where(possible, apart, np.inf))[:, :_NEIGHBOURS]
    pairs = {(min(a, b), max(a, b)) for a, row in enumerate(nearest.tolist()) for b in row if possible[a, b]}
    pairs -= {(min(a, b), max(a, b)) for a, b in grid.ends.tolist()}
    above = {int(graph.tail[line]): (int(graph.head[line]), line) for line in graph.tree_line.tolist()}
    for a, b in sorted(pairs):
        stops = _path(above, a, b)
        buses, lines = [bus for bus, _ in stops], [line for _, line in stops if line is not None]
        at_meters = [place for place, bus in enumerate(buses) if metered[bus]]
        for first, last in pairwise(at_meters):
            promise = apart[buses[first], buses[last]] / max(apart[a, b], 1e-9)
            between = [line for _, line in stops[first:last] if line is not None and promise > _SHORTCUT]
            for opened in {*between[:1], *between[-1:]}:
                if new := _new_line(grid, buses, lines, opened):
                    yield _Trial(promise, new, opened, buses)


def _new_line(grid: Grid, buses: list[int], lines: list[int], opened: int) -> Line | None:
    """A typical line of a path, between the buses nearest its ends that have the phases of the one opened."""
    old = grid.lines[opened]
    if old.wiring is None:
        ohms = np.median(grid.impedance_pu[:, lines], axis=1) * grid.buses[buses[0]].kv ** 2 * 1000 / BASE_KW
        like = replace(old, r_ohm=ohms[0], x_ohm=ohms[1])
    else:
        phases, kv = old.wiring.from_phases, grid.bus_values("kv")
        level = kv == kv[grid.ends[opened, 0]]
        buses = [bus for bus in buses if level[bus] and set(phases) <= set(grid.bus_phases[bus])]
        plain = ~grid.tapped & level[grid.ends].all(axis=1)
        wirings = {line: grid.lines[line].wiring for line in lines if plain[line]}
        alike = [line for line, one in wirings.items() if one and one.from_phases == one.to_phases == phases]
        if opened not in alike or {buses[0], buses[-1]} == set(grid.ends[opened]):
            return None
        typical = sorted(alike, key=lambda line: grid.lines[line].r_ohm)[len(alike) // 2]
        like = replace(grid.lines[typical], name=old.name, closed=old.closed)
    return replace(like, from_bus=grid.bus_names[buses[0]], to_bus=grid.bus_names[buses[-1]])


def _distances(
    likelihood: BandedLikelihood, chosen: Bool[np.ndarray, " meters"]
) -> tuple[Bool[np.ndarray, " buses"], Float[np.ndarray, "buses buses"]]:
    """The buses of these meters, and the squared differences between them, with each band over its noise."""
    window, bus = likelihood.window, np.asarray(likelihood.customers.bus)
    read = np.asarray(window.metered)
    noise = np.median(np.asarray(_variances(likelihood).noise)[:, read], axis=1)[np.asarray(window.band)]
    whitened = (np.asarray(window.columns)[:, :, 0] / noise[:, None] ** 0.5).reshape(len(bus), -1)
    at_bus = (bus == np.arange(likelihood.circuit.n_buses)[:, None]) & read & padded(chosen, len(bus))
    means = at_bus @ whitened / np.maximum(at_bus.sum(axis=1, keepdims=True), 1)
    return at_bus.any(axis=1), np.asarray(cdist(means, means, "sqeuclidean"))


_variances = brief(BandedLikelihood.variances)


def _path(above: dict[int, tuple[int, int]], start: int, end: int) -> list[tuple[int, int | None]]:
    """The buses from `start` to `end`, each with the line that follows it: none between two sources."""
    up, down = [start], [end]
    for climb in (up, down):
        while climb[-1] in above:
            climb.append(above[climb[-1]][0])
    while len(up) > 1 and len(down) > 1 and up[-2] == down[-2]:
        up.pop(), down.pop()
    rising: list[tuple[int, int | None]] = [(bus, above[bus][1]) for bus in up[:-1]]
    if up[-1] != down[-1]:
        rising.append((up[-1], None))
    return [*rising, *((bus, above[below][1]) for bus, below in pairwise(down[::-1])), (end, None)]


def _on_tree(
    likelihood: BandedLikelihood, grid: Grid, closed: Bool[np.ndarray, " lines"], trial: _Trial | None
) -> BandedLikelihood:
    """That of the tree `closed`, in which a trial's line takes the place of the one that it opens."""
    lines = list(grid.lines)
    if trial:
        lines[trial.opened] = trial.line
    # All trees on these buses have the same sizes, and so share one compiled program.
    tree = Grid(grid.buses, compress(lines, closed))
    factors = likelihood.parameters.factors
    taps, lengths = np.asarray(factors.tap)[closed], np.array(factors.length)
    if trial:
        lengths[trial.opened] = 0
    return eqx.tree_at(
        lambda old: (
            old.circuit,
            old.impedance_pu,
            old.parameters.factors.tap,
            old.parameters.factors.length,
        ),
        likelihood,
        (circuit_of(tree, likelihood.circuit.phases), tree.impedance_pu, taps, lengths[closed]),
    )
