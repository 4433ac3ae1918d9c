"""One search of a grid with its meters: trees first, and then closed loops if they might fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.analyses.verify.areas import small_loops
from jaxtopo.analyses.verify.loops import prepare_loops, with_loops
from jaxtopo.analyses.verify.searcher import LARGE_GRID, PartOf, Searcher
from jaxtopo.costs import Objective
from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.grid.reduction import Reduced, reduced
from jaxtopo.inference.posterior import CAUTION, Posterior
from jaxtopo.likelihoods import RadialFieldLikelihood
from jaxtopo.likelihoods.field.likelihood import loaded_buses
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.arrays import to_jax

Topology: TypeAlias = Literal["auto", "radial", "meshed"]

# With fewer readings than this, none can be spared.
_SPARING = 8
# The most buses of a large grid that are searched again, and the rivals that then get a fit.
_CLOSER_BUSES, _CLOSER_RIVALS = 1000, 24


class Question(NamedTuple):
    """All that a search is given.

    `first` is the row of the user's readings at which these start. If the meters are `movable`, the same
    question with them elsewhere compiles nothing new.
    """

    grid: Grid
    loads: LoadSpectrum
    readings: Readings
    meters: tuple[Meter, ...]
    topology: Topology
    prior: Objective | None
    first: int = 0
    movable: bool = False

    def likelihood(self) -> RadialFieldLikelihood:
        """Before any fit."""
        return RadialFieldLikelihood(
            self.grid, self.loads, self.readings, meters=self.meters, _movable=self.movable
        )

    def within(self, first: int, end: int | None = None) -> "Question":
        """The same on some of the rows."""
        readings = jax.tree.map(lambda table: to_jax(np.asarray(table)[first:end]), self.readings)
        return self._replace(readings=readings, first=self.first + first)

    def after(self, row: int) -> "Question":
        """The same after a switching, without its first `row`, which a skewed clock may have read before."""
        return self.within(row + (self.readings.samples - row >= _SPARING))


class Solved:
    """The posterior of a question, under the lines' own priors and any other.

    Half the buses of a large feeder model only mark poles and joints, so it is searched without them, but for
    any to `keep`. A `rough` search fits well enough to review the meters, and weighs nothing. It goes on from
    the one that it comes `after`. A full search starts afresh, and so owes nothing to wrong records. Among
    few meters, the `factors` of a misfiled one can make its wrong place fit, so a rough one may do without.
    At least so many `rivals` may get a fit of their own, however large the grid. While the search compiles,
    `meanwhile` is called, with the likelihood before any fit.

    Attributes:
        rough: Which of the two it was.
        question: The question, on the grid that was searched.
        found: The posterior, likewise.
    """

    def __init__(
        self,
        question: Question,
        keep: Bool[np.ndarray, " buses"],
        *,
        rough: bool,
        factors: bool = True,
        after: "Solved | None" = None,
        rivals: int = 0,
        meanwhile: Callable[[Question, Searcher, FieldModel], None] = lambda *_: None,
    ) -> None:
        self._whole, self.rough = question.grid, rough
        self._kept, question = _smaller(question, keep)
        self.question, grid, topology = question, question.grid, question.topology
        likelihood = question.likelihood()
        self.searcher = searcher = Searcher(grid, likelihood, question.prior, rivals)
        if topology == "radial" and searcher.pinned_loops.any():
            names = some(np.array(grid.line_names)[searcher.pinned_loops])
            raise InputError(f"no radial topology exists, as lines that cannot open form a loop: {names}")
        # Where loops are known to be closed, the best tree only shows where to start.
        looped = topology != "radial" and searcher.known_loops > 0
        if searcher.prepare(likelihood):
            if topology != "radial" and not looped:
                prepare_loops(searcher, likelihood)
            meanwhile(question, searcher, likelihood)
        if rough and after and not after.found.likelihood.max_loops:
            likelihood = likelihood.with_parameters(_carried(after.found.likelihood, likelihood))
            found = searcher.search(likelihood, after.found.b, rough=True, quick=True, stepwise=True)
        elif rough or looped:
            found = searcher.search(likelihood, rough=True, factors=factors or grid.n_buses > LARGE_GRID)
        else:
            found = searcher.best_tree(likelihood)
        if looped or not (rough or topology == "radial"):
            found = with_loops(searcher, found, always=topology == "meshed")
        if not found.ok:
            raise InputError(
                "no topology has a finite likelihood; check the units of the impedances and loads"
            )
        if not (rough or searcher.effort(likelihood).rivals or found.likelihood.max_loops):
            found = _with_closer_look(self.question, found)
        self.found: Posterior = found

    @property
    def kept(self) -> Bool[np.ndarray, " buses"]:
        """The buses of the whole grid that were searched."""
        return self._kept.buses

    @property
    def rows(self) -> Int[np.ndarray, " buses"]:
        """For each bus of the whole grid, the searched one that stands for it: itself or one upstream."""
        graph, rows = self._whole.graph, np.cumsum(self._kept.buses) - 1
        for bus, above in zip(graph.bus.tolist(), graph.head[graph.tree_line].tolist(), strict=True):
            rows[bus] = rows[bus if self._kept.buses[bus] else above]
        return rows

    def costs(self, questions: Sequence[Question]) -> Float[np.ndarray, " questions"]:
        """Those of this question with some meters on other phases, each after a short fit of its own.

        They are tempered, and the grid must not have been reduced.
        """
        old, models = self.found.likelihood, [question.likelihood() for question in questions]
        costs = []
        for model in models:
            # Clocks are aligned by phase, but only the same numbers can be compared.
            model = eqx.tree_at(lambda one: one.window, model, models[0].window).allowing(old.max_loops)
            model = model.with_parameters(_carried(old, model, len(self.question.meters)))
            costs.append(self.searcher.search(model, self.found.b, quick=True, stepwise=True).cost)
        return np.array(costs) / CAUTION

    def on_lines(self, values: Array | np.ndarray, elsewhere: float) -> np.ndarray:
        """Values of the searched lines, for those of the whole grid."""
        return _spread(values, self._kept.lines, elsewhere)

    def whole(self, misfit: np.ndarray) -> Posterior:
        """The posterior on the whole grid, with this misfit of the searched buses."""
        found = self.found
        b, probability, topologies = (
            to_jax(self.on_lines(part, 1.0)) for part in (found.b, found.probability, found.topologies)
        )
        misfit = _spread(misfit, self._kept.buses, 0.0)
        return replace(found, b=b, probability=probability, topologies=topologies, misfit=to_jax(misfit))


def _with_closer_look(question: Question, found: Posterior) -> Posterior:
    """Where no rival had a fit, a small loop is decided by parameters that favour one open point."""
    grid, readings, meters, prior = question.grid, question.readings, question.meters, question.prior
    if not (areas := small_loops(grid, np.asarray(found.b) > 0, min(_CLOSER_BUSES, grid.n_buses // 2))):
        return found
    fed = np.array(areas.grid.bus_names)[~areas.grid.source]
    within = np.isin([meter.bus for meter in meters], fed)
    if not (within & (np.asarray(readings.observed).sum(axis=0) >= 2)).any():
        return found
    smaller = Question(
        areas.grid,
        jax.tree.map(lambda part: np.asarray(part)[..., areas.buses] * ~areas.grid.source, question.loads),
        jax.tree.map(lambda table: np.asarray(table)[:, within], readings),
        tuple(compress(meters, within)),
        "radial",
        None if prior is None else PartOf(prior, found.b, to_jax(np.flatnonzero(areas.lines))),
    )
    closer = Solved(smaller, np.ones(areas.grid.n_buses, dtype=bool), rough=False, rivals=_CLOSER_RIVALS)
    near = closer.found
    # So few rivals leave the factors a say, and the scales alone miss what only those can tell. Either is
    # now and then sure of a wrong open point, but seldom of the same one.
    probability = (near.probability + closer.searcher.by_scales().probability) / 2

    def spliced(outer: Array, inner: Array) -> Array:
        values = np.array(np.broadcast_to(outer, (*inner.shape[:-1], grid.n_lines)))
        values[..., areas.lines] = inner
        return to_jax(values)

    return replace(
        found,
        b=spliced(found.b, near.b),
        probability=spliced(found.probability, probability),
        topologies=spliced(found.b, near.topologies),
        weights=near.weights,
    )


def _carried(old: FieldModel, new: FieldModel, kept: int = 0) -> Parameters:
    """The parameters of `old` for `new`. Customers that have moved start afresh, but for the first `kept`."""
    scales, factors = jax.tree.map(np.asarray, old.parameters)
    (before, was), (now, outlet) = (
        (np.column_stack([one.bus, np.asarray(one.weights)[one.outlet, 0]]), np.asarray(one.outlet))
        for one in (old.customers, new.customers)
    )
    both = min(len(before), len(now))
    same = np.flatnonzero((before[:both] == now[:both]).all(axis=1))

    def moved(name: str, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        values = np.zeros(getattr(new.parameters.factors, name).shape)
        values[target] = getattr(factors, name)[source]
        return values

    staying = np.union1d(same, np.arange(kept))
    own = {name: moved(name, staying, staying) for name in ("load", "exposure", "noise", "errors", "service")}
    factors = factors._replace(**own, transformer=moved("transformer", was[same], outlet[same]))
    parameters: Parameters = jax.tree.map(to_jax, Parameters(scales, factors))
    return parameters


def _smaller(question: Question, keep: Bool[np.ndarray, " buses"]) -> tuple[Reduced, Question]:
    grid, loads, meters, prior = question.grid, question.loads, question.meters, question.prior
    if grid.n_buses <= LARGE_GRID:
        return Reduced(grid, np.ones(grid.n_buses, dtype=bool), np.ones(grid.n_lines, dtype=bool)), question
    needed = keep | loaded_buses(loads) | np.isin(grid.bus_names, [meter.bus for meter in meters])
    kept = reduced(grid, needed, ~grid.on_loop | (grid.line_values("prior") == 1))
    if prior is not None:
        prior = PartOf(prior, to_jax(np.ones(grid.n_lines)), to_jax(np.flatnonzero(kept.lines)))
    loads = jax.tree.map(lambda part: np.asarray(part)[..., kept.buses], loads)
    return kept, question._replace(grid=kept.grid, loads=loads, prior=prior)


def _spread(part: Array | np.ndarray, kept: Bool[np.ndarray, " all"], elsewhere: float) -> np.ndarray:
    values = np.full((*part.shape[:-1], len(kept)), elsewhere)
    values[..., kept] = part
    return values
