"""Which searches a grid gets: trees first, then closed loops if they might fit, then the direct tests."""

from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxtopo.costs import Objective
from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.grid.reduction import reduced
from jaxtopo.inference.posterior import Posterior
from jaxtopo.likelihoods import RadialFieldLikelihood
from jaxtopo.likelihoods.field.likelihood import loaded_buses
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings
from jaxtopo.support.arrays import to_jax
from jaxtopo.verification.halves import switched_lines
from jaxtopo.verification.loops import with_loops
from jaxtopo.verification.searcher import LARGE_GRID, PartOf, Searcher, closed_loops
from jaxtopo.verification.unrecorded import unrecorded_line

Topology: TypeAlias = Literal["auto", "radial", "meshed"]


class Outcome(NamedTuple):
    """The posterior, with what the direct tests found added to its misfit, and notes."""

    found: Posterior
    notes: list[str]


def infer(
    grid: Grid,
    loads: LoadSpectrum,
    readings: Readings,
    meters: tuple[Meter, ...],
    topology: Topology,
    prior: Objective | None = None,
) -> Outcome:
    """The posterior over the topologies that `topology` allows, under the lines' own priors and `prior`.

    Half the buses of a large feeder model only mark poles and joints, so it is searched without them.
    """
    if grid.n_buses <= LARGE_GRID:
        return _infer(grid, loads, readings, meters, topology, prior)
    needed = loaded_buses(loads) | np.isin(grid.bus_names, [meter.bus for meter in meters])
    smaller, buses, lines = reduced(grid, needed, ~grid.on_loop | (grid.line_values("prior") == 1))
    loads = jax.tree.map(lambda part: np.asarray(part)[..., buses], loads)
    if prior is not None:
        prior = PartOf(prior, to_jax(np.ones(grid.n_lines)), to_jax(np.flatnonzero(lines)))
    found, notes = _infer(smaller, loads, readings, meters, topology, prior)

    def whole(part: Array, kept: Bool[np.ndarray, " all"], elsewhere: float) -> Array:
        values = np.full((*part.shape[:-1], len(kept)), elsewhere)
        values[..., kept] = part
        return to_jax(values)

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
    prior: Objective | None,
) -> Outcome:
    likelihood = RadialFieldLikelihood(grid, loads, readings, meters=meters)
    searcher = Searcher(grid, likelihood, prior)
    if topology == "radial" and searcher.pinned_loops.any():
        names = some(np.array(grid.line_names)[searcher.pinned_loops])
        raise InputError(f"no radial topology exists, as lines that cannot open form a loop: {names}")
    # Where loops are known to be closed, the best tree only shows where to start.
    rough = topology != "radial" and searcher.known_loops > 0
    found = searcher.search(likelihood, rough=True) if rough else searcher.best_tree(likelihood)
    if topology != "radial":
        found = with_loops(searcher, found, always=topology == "meshed")
    loops, recorded = closed_loops(grid, np.asarray(found.b) > 0), closed_loops(grid, grid.recorded)
    noted = found.likelihood.max_loops and (loops or recorded)
    notes = [f"Closed loops: {loops} found, {recorded} in the records."] if noted else []

    switched = switched_lines(
        lambda half, thorough: searcher.search(half, found.b, quick=not thorough),
        found.likelihood,
        loads,
        readings,
    )
    suspects = grid.ends[switched]
    if not (loops or suspects.size or grid.n_buses > LARGE_GRID) and (pair := unrecorded_line(grid, found)):
        suspects = np.array(pair)
        names = " and ".join(f'"{grid.bus_names[bus]}"' for bus in pair)
        notes = [f"Buses {names} read as if a line joined them, but the grid has none.", *notes]
    misfit, marked = np.asarray(found.misfit), np.isin(np.arange(grid.n_buses), suspects)
    return Outcome(replace(found, misfit=to_jax(misfit + marked * (1.01 + misfit.max()))), notes)
