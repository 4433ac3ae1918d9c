"""Which searches a grid gets: trees first, then closed loops if they might fit, then the direct tests."""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtopo.arrays import padded_size
from jaxtopo.costs import Cost
from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.grid.graph import build_graph, on_closed_loop
from jaxtopo.grid.reduction import reduced
from jaxtopo.inference.posterior import (
    Posterior,
    default_starts,
    effort_of,
    search_and_weigh,
    space_of,
    temperature_for,
)
from jaxtopo.inference.rounds import Effort
from jaxtopo.likelihoods import RadialFieldLikelihood
from jaxtopo.likelihoods.field.likelihood import BandedLikelihood, loaded_buses
from jaxtopo.loads import LoadSpectrum
from jaxtopo.meter import Meter
from jaxtopo.priors import BernoulliPrior, LastStatePrior
from jaxtopo.readings import Readings
from jaxtopo.verification.halves import switched_lines
from jaxtopo.verification.loops import likely_loops
from jaxtopo.verification.unrecorded import unrecorded_line

Topology: TypeAlias = Literal["auto", "radial", "meshed"]

_LARGE_GRID, _LONG_WINDOW = 400, 500
# The prior cost of each loop more, or fewer, than the records have: odds of about 400 to 1.
_LOOP_COST = 6.0
# The most loops that a search allows beyond those that it expects. It is repeated if it uses them all.
_SPARE_LOOPS = 2
# With more line errors than this expected, there are often other optima, which a second search may meet.
_RUGGED = 1.5
# Among exact ties the search should meet the recorded state first. This is too weak to matter otherwise.
_TIE_BREAK = 0.4995


class Outcome(NamedTuple):
    """The posterior, with what the direct tests found added to its misfit, and notes."""

    found: Posterior
    notes: list[str]


class _LoopPrior(Cost):
    recorded_count: Float[Array, ""]

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return _LOOP_COST * jnp.abs(b.sum() - self.recorded_count)


def infer(
    grid: Grid, loads: LoadSpectrum, readings: Readings, meters: tuple[Meter, ...], topology: Topology
) -> Outcome:
    """The posterior over the topologies that `topology` allows.

    Half the buses of a large feeder model only mark poles and joints, so it is searched without them.
    """
    if grid.n_buses <= _LARGE_GRID:
        return _infer(grid, loads, readings, meters, topology, large=False)
    needed = loaded_buses(loads) | np.isin(grid.bus_names, [meter.bus for meter in meters])
    smaller, buses, lines = reduced(grid, needed, ~grid.on_loop | (grid.line_values("prior") == 1))
    loads = jax.tree.map(lambda part: np.asarray(part)[..., buses], loads)
    found, notes = _infer(smaller, loads, readings, meters, topology, large=True)

    def whole(part: Array, kept: Bool[np.ndarray, " all"], elsewhere: float) -> Array:
        values = np.full((*part.shape[:-1], len(kept)), elsewhere)
        values[..., kept] = part
        return jnp.asarray(values)

    b, probability, topologies = (
        whole(part, lines, 1.0) for part in (found.b, found.probability, found.topologies)
    )
    misfit = whole(found.misfit, buses, 0.0)
    return Outcome(replace(found, b=b, probability=probability, topologies=topologies, misfit=misfit), notes)


def _infer(
    grid: Grid,
    loads: LoadSpectrum,
    readings: Readings,
    meters: tuple[Meter, ...],
    topology: Topology,
    *,
    large: bool,
) -> Outcome:
    probability = grid.line_values("prior")
    records = LastStatePrior(grid.recorded, _TIE_BREAK)
    pinned_loop = on_closed_loop(grid.source, grid.ends, probability == 1)
    if topology == "radial" and pinned_loop.any():
        names = some(np.array(grid.line_names)[pinned_loop])
        raise InputError(f"no radial topology exists, as lines that cannot open form a loop: {names}")

    likelihood: BandedLikelihood = RadialFieldLikelihood(grid, loads, readings, meters=meters)
    # On a large grid a random tree is many costly moves from any good one, so it is no use as a start.
    # A long window makes each move costly too, and leaves few false optima.
    count = 2 if large else 4 if readings.samples > _LONG_WINDOW else 10
    # The records go first: they are mostly right, and the first fit colours all later descents.
    starts = default_starts(jax.random.key(0), likelihood, count)[np.array([1, 0, *range(2, count)])]
    prior = BernoulliPrior(np.where(pinned_loop, 0.5, probability)) + records
    recorded_loops = _closed_loops(grid, grid.recorded)
    meshed_prior = (
        BernoulliPrior(probability) + records + _LoopPrior(jnp.asarray(grid.n_radial + 1.0 * recorded_loops))
    )

    full, quick = effort_of(likelihood, min(4 * count, 24)), effort_of(likelihood, 1, quick=True)
    stepwise = effort_of(likelihood, 2 * count, stepwise=True)

    def search(likelihood: BandedLikelihood, starts: Array, effort: Effort = full) -> Posterior:
        meshed = likelihood.max_loops > 0
        costs = meshed_prior if meshed else prior
        space = space_of(likelihood, costs, meshed=meshed)
        return search_and_weigh(likelihood, costs, space, starts, temperature_for(likelihood), effort)

    expected = 0 if topology == "radial" else max(recorded_loops, _closed_loops(grid, probability == 1))
    # Where loops are known to be closed, the best tree only shows where to start.
    found = search(likelihood, starts, quick._replace(fit_steps=full.fit_steps) if expected else full)
    if found.refitted and not large and _expected_errors(found) > _RUGGED:
        found = _pooled(found, search(likelihood, starts, stepwise))
    likelihood, b, notes = found.likelihood, found.b, []
    effort = stepwise if found.refitted or expected else full
    if expected:
        b = jnp.maximum(b, pinned_loop | on_closed_loop(grid.source, grid.ends, grid.recorded))
    elif topology != "radial" and grid.n_loops:
        closing = likely_loops(found, meshed_prior)
        expected = min(max(closing.lines, topology == "meshed"), _SPARE_LOOPS)
        if closing.lines:
            likelihood, b = likelihood.with_parameters(closing.parameters), closing.b
    while (
        expected and (room := min(padded_size(expected + _SPARE_LOOPS), grid.n_loops)) > likelihood.max_loops
    ):
        found = search(likelihood.allowing(room), b[None], effort)
        likelihood, b, loops = found.likelihood, found.b, _closed_loops(grid, np.asarray(found.b) > 0)
        notes = (
            [f"Closed loops: {loops} found, {recorded_loops} in the records."]
            if loops or recorded_loops
            else []
        )
        expected = loops * (loops == room)

    starts = jnp.tile(b, (1 if likelihood.max_loops else count, 1))
    switched = switched_lines(
        lambda half, thorough: search(half, starts, full if thorough else quick), likelihood, loads, readings
    )
    suspects = grid.ends[switched]
    radial = not _closed_loops(grid, np.asarray(found.b) > 0)
    if radial and not (large or suspects.size) and (pair := unrecorded_line(grid, found)):
        suspects = np.array(pair)
        names = " and ".join(f'"{grid.bus_names[bus]}"' for bus in pair)
        notes = [f"Buses {names} read as if a line joined them, but the grid has none.", *notes]
    misfit = np.asarray(found.misfit)
    marked = np.isin(np.arange(grid.n_buses), suspects)
    return Outcome(replace(found, misfit=jnp.asarray(misfit + marked * (1.01 + misfit.max()))), notes)


def _expected_errors(found: Posterior) -> float:
    return float(np.abs(np.asarray(found.b) - np.asarray(found.probability)).sum())


def _pooled(first: Posterior, second: Posterior) -> Posterior:
    """The better of two searches, with the mean of their probabilities."""
    better = second if second.cost < first.cost else first
    return replace(better, probability=(first.probability + second.probability) / 2)


def _closed_loops(grid: Grid, closed: Bool[np.ndarray, " lines"]) -> int:
    return int(closed[build_graph(grid.source, grid.ends, closed).chords].sum())
