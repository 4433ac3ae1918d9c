"""A direct test for a line that the records lack: would a tree with one more line fit far better?

The test of residuals sees only that the wrong line drops more than it should, which a busy load does too. So
likely lines are screened, and the best become candidates in a search of their own.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import expit

from jaxtopo.analyses.verify.searcher import Searcher
from jaxtopo.analyses.verify.shortcuts import Shortcut, shortcuts
from jaxtopo.grid import Grid, Line
from jaxtopo.grid.elements import stretched
from jaxtopo.inference.posterior import DECISIVE, Posterior, space_of, temperature_for
from jaxtopo.inference.search import Space
from jaxtopo.inference.weighing import priced
from jaxtopo.likelihoods.field.circuit import circuit_of
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.support.arrays import padded, to_jax
from jaxtopo.support.programs import stored

# So many lines are screened at once, and so many go on to the search.
_BATCH, _FINALISTS = 32, 8
# So many batches are screened if one pass over the grid handles at most so many numbers; else fewer.
_BATCHES, _WORK = 4, 750_000
# Each finalist is also tried at these multiples of its impedance.
_STRETCHES = (0.35, 0.6, 1.7, 3.0)
# The common factor of the service lines falls below this where the readings show none.
_NO_SERVICES = -7.0
# The most that a line is believed to be closed, if a missing one could take its place.
_MOST_BELIEF = 0.9


class _Bar(NamedTuple):
    """The prior odds of any missing line, and the log-odds in the screen that are worth a search."""

    odds: float
    screened: float


# Without its factors even the true tree leaves some nats for a line to gain. With service lines it leaves
# far more, and the best of many lines gains several by chance even after its fit.
_PLAIN, _WITH_SERVICES = _Bar(0.1, 5.0), _Bar(0.002, 50.0)


class Proposal(NamedTuple):
    """A line, the probability of it or one much like it, and the buses whose lines it puts in doubt."""

    line: Line
    probability: float
    between: Bool[np.ndarray, " buses"]


class _Screened(NamedTuple):
    """A shortcut, its log-odds under the scales of the tree, and the line that it would best replace."""

    odds: float
    shortcut: Shortcut
    opened: int


def unrecorded_lines(searcher: Searcher, found: Posterior, phases: Sequence[str]) -> list[Proposal]:
    """The lines that may be there, though they are no candidates. `found` must be a tree.

    `phases` are those of the meters. Where the screen is slow, it takes a poor fit.
    """
    model, closed = found.likelihood.allowing(0), np.asarray(found.b) > 0
    if (batches := _batches(model)) < _BATCHES and not found.poor_fit:
        return []
    bar = _WITH_SERVICES if np.asarray(model.parameters.factors.services)[0] > _NO_SERVICES else _PLAIN
    grid = _as_modelled(searcher.grid, model)
    model = searcher.by_scales(found.b).likelihood
    tried = shortcuts(grid, closed, model, phases, batches * _BATCH)
    best = _screened(model, grid, closed, tried)[:_FINALISTS]
    others = [one._replace(line=stretched(one.line, by)) for _, one, _ in best for by in _STRETCHES]
    by_pair = dict[tuple[str, str], _Screened]()
    for one in sorted([*best, *_screened(model, grid, closed, others)], key=lambda one: -one.odds):
        by_pair.setdefault((one.shortcut.line.from_bus, one.shortcut.line.to_bus), one)
    finalists = list(by_pair.values())
    if not finalists or (finalists[0].odds < bar.screened and not found.poor_fit):
        return []

    chances, disputed = _searched(found.likelihood.allowing(0), grid, closed, finalists, bar.odds)
    proposals, taken = [], np.zeros(len(finalists), dtype=bool)
    loops = np.array([one.shortcut.between for one in finalists])
    for index in np.argsort(-chances):
        # Lines on much the same loop share the probability of one.
        alike = ~taken & (loops & loops[index]).any(axis=1)
        if not taken[index] and (chance := min(float(chances[alike].sum()), 1.0)) > 1 - DECISIVE:
            likely = alike & (chances > chances[index] * (1 - DECISIVE))
            between = loops[likely].any(axis=0) | disputed
            proposals.append(Proposal(finalists[index].shortcut.line, chance, between))
            taken |= alike
    return proposals


def prepare_unrecorded(grid: Grid, likelihood: FieldModel) -> None:
    """Begin to compile what `unrecorded_lines` needs on a healthy grid."""
    if _batches(likelihood) == _BATCHES:
        grid = _as_modelled(grid, likelihood)
        tree = np.isin(np.arange(grid.n_lines), grid.graph.tree_line)
        twins = [line for line, plain in zip(grid.lines, tree & ~grid.tapped, strict=True) if plain]
        if twins:
            _exchanges.prepare(*_on_tree(likelihood, grid, tree, twins[:1]))


def _batches(model: FieldModel) -> int:
    (_, blocks, _, width), circuit = model.window.columns.shape, model.circuit
    voltages = circuit.phases * (1 + model.angles)
    entries = voltages + 2 * circuit.phases
    size = circuit.n_buses * voltages * entries * blocks * (entries + width)
    return int(np.clip(_BATCHES * _WORK // size, 1, _BATCHES))


def _as_modelled(grid: Grid, model: FieldModel) -> Grid:
    return grid.single_phase() if model.circuit.phases == 1 else grid


def _screened(
    model: FieldModel, grid: Grid, closed: Bool[np.ndarray, " lines"], tried: Sequence[Shortcut]
) -> list[_Screened]:
    """The best first."""
    found, temperature = [], float(temperature_for(model))
    for first in range(0, len(tried), _BATCH):
        batch = tried[first : first + _BATCH]
        lines = [one.line for one in batch]
        gains, opened = jax.device_get(_exchanges(*_on_tree(model, grid, closed, lines)))
        for one, gain, line in zip(batch, gains, np.flatnonzero(closed)[opened], strict=False):
            found.append(_Screened(gain / temperature + np.log(one.share), one, int(line)))
    return sorted(found, key=lambda one: -one.odds)


@stored
def _exchanges(
    model: FieldModel, space: Space, tree: Float[Array, " lines"]
) -> tuple[Float[Array, " loops"], Int[Array, " loops"]]:
    """For each open line in order, the most that closing it gains, and the line that then opens."""
    moves = space.moves(tree)
    here, there = priced(space, moves, model.on_topologies())
    there = jnp.nan_to_num(there, nan=jnp.inf)[jnp.argsort(moves.left_out)]
    return here - there.min(axis=1), space.movable[there.argmin(axis=1)]


def _searched(
    fitted: FieldModel,
    grid: Grid,
    closed: Bool[np.ndarray, " lines"],
    finalists: Sequence[_Screened],
    odds: float,
) -> tuple[Float[np.ndarray, " finalists"], Bool[np.ndarray, " buses"]]:
    """The probability of each, and the buses at the lines whose state in `closed` is then in doubt."""
    around = np.any([one.shortcut.between for one in finalists], axis=0)[grid.ends].all(axis=1)
    priors = np.minimum(grid.line_values("prior"), np.where(around, _MOST_BELIEF, 1)).tolist()
    lines = [replace(line, prior=prior) for line, prior in zip(grid.lines, priors, strict=True)]

    def widened(odds: float) -> Grid:
        more = [replace(line, prior=odds * share) for _, (line, share, _), _ in finalists]
        return _widened(grid, lines, more, _FINALISTS)

    wider = widened(odds)
    fitted = _on_lines(fitted, wider, np.ones(grid.n_lines, dtype=bool))
    starts = np.tile(padded(1.0 * closed, wider.n_lines), (2, 1))
    starts[1, [finalists[0].opened, grid.n_lines]] = 0, 1
    searcher = Searcher(wider, fitted, None)
    found = searcher.search(fitted.unfitted(), to_jax(starts))
    old, new = np.split(np.nan_to_num(np.asarray(found.probability)), [grid.n_lines])
    if new.sum() > 1 - DECISIVE:
        # That search may only have found better parameters, or a better tree of the recorded lines.
        without = Searcher(widened(0.0), fitted, None)
        trials = [(searcher, found.likelihood, found.b), (without, fitted, starts[0])]
        trials += [(without, found.likelihood, start) for start in (found.b, starts[0])]
        cost, *rivals = (
            float(by.search(model, start, rough=True, stepwise=True).cost) for by, model, start in trials
        )
        new *= min(expit(min(rivals) - cost) / min(new.sum(), 1), 1)
    disputed = np.isin(np.arange(grid.n_buses), grid.ends[np.abs(old - closed) > 1 - DECISIVE])
    return new[: len(finalists)], disputed


def _widened(grid: Grid, lines: Sequence[Line], more: Sequence[Line], count: int) -> Grid:
    """With `count` more lines, so that shapes never change. Those beyond `more` cannot close."""
    spare = [replace(more[0], prior=0.0)] * (count - len(more))
    every = enumerate([*lines, *more, *spare])
    return Grid(grid.buses, (replace(line, name=str(number)) for number, line in every))


def _on_tree(
    model: FieldModel, grid: Grid, closed: Bool[np.ndarray, " lines"], more: Sequence[Line]
) -> tuple[FieldModel, Space, Float[Array, " wider"]]:
    """The tree `closed` with a batch of open lines."""
    wider = _widened(grid, list(compress(grid.lines, closed)), more, _BATCH)
    model = _on_lines(model, wider, closed)
    return model, space_of(model, None, meshed=False), to_jax(padded(np.ones(grid.n_radial), wider.n_lines))


def _on_lines(model: FieldModel, grid: Grid, kept: Bool[np.ndarray, " lines"]) -> FieldModel:
    """That of a grid whose first lines are those `kept`."""
    factors = model.parameters.factors
    tap, length = (
        to_jax(padded(np.asarray(one)[kept], grid.n_lines)) for one in (factors.tap, factors.length)
    )
    circuit = circuit_of(grid, model.circuit.phases, all_core=True)
    parameters = Parameters(model.parameters.scales, factors._replace(tap=tap, length=length))
    return eqx.tree_at(
        lambda old: (old.circuit, old.impedance_pu, old.parameters),
        model,
        (circuit, to_jax(grid.impedance_pu), parameters),
    )
