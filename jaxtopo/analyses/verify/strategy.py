"""All that is inferred: the lines and the meters together, and then the direct tests for faults."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxtopo.analyses.verify.meters.filing import MeterRecords
from jaxtopo.analyses.verify.meters.moves import Check
from jaxtopo.analyses.verify.meters.rounds import Settled, settle
from jaxtopo.analyses.verify.meters.verdicts import aside_note, meter_verdicts
from jaxtopo.analyses.verify.report import MissingLine
from jaxtopo.analyses.verify.searcher import LARGE_GRID, closed_loops
from jaxtopo.analyses.verify.solved import Question, Solved
from jaxtopo.analyses.verify.switching import switching_in
from jaxtopo.analyses.verify.unrecorded import unrecorded_lines
from jaxtopo.grid.graph import build_graph
from jaxtopo.inference.posterior import DECISIVE, Posterior
from jaxtopo.likelihoods.field.likelihood import loaded_buses

# The line's share of the probability, where no other meter tells a missing line from a misfiled meter.
_LINE_SHARE = 0.25


class Outcome(NamedTuple):
    """All that was found.

    Attributes:
        found: The posterior, with what the direct tests found added to its misfit.
        metered: The buses whose meters it rests on.
        doubted: The probability of a missing line, at the buses on the loop that it would close.
        missing: The lines that the records may lack, the likeliest first.
        meters: The verdicts on the meters, if any check was asked for.
        notes: For the user.
        switchings: The first row after each that was found. All else is about the rows after the last.
        solved: The last search.
    """

    found: Posterior
    metered: Bool[np.ndarray, " buses"]
    doubted: Float[np.ndarray, " buses"]
    missing: tuple[MissingLine, ...]
    meters: pd.DataFrame | None
    notes: list[str]
    switchings: tuple[int, ...]
    solved: Solved


def infer(question: Question, check: Collection[Check], stated: Mapping[str, str]) -> Outcome:
    """`stated` are the phases that the meter table gives some meters, and their buses lack."""
    records = MeterRecords(question.grid, question.meters, loaded_buses(question.loads), stated)
    settled, switchings = settle(question, records, check), list[int]()
    while not settled.solved.rough and (row := switching_in(settled.solved)):
        switchings.append(question.first + row)
        question = question.after(row)
        settled = settle(question, records, check)
    solved, filing, seen, lost = settled
    grid, found = solved.question.grid, solved.found
    loops, recorded = (closed_loops(grid, b > 0) for b in (np.asarray(found.b), grid.recorded))
    noted = found.likelihood.max_loops and (loops or recorded)
    notes = [f"Closed loops: {loops} found, {recorded} in the records."] if noted else []
    marked, doubted = np.zeros(grid.n_buses, dtype=bool), np.zeros(grid.n_buses)
    marked[solved.rows[filing.bus[lost]]] = True
    read = np.asarray(question.readings.observed).sum(axis=0) >= 2
    metered = np.isin(np.arange(question.grid.n_buses), filing.bus[read & ~filing.aside])
    missing = [] if marked.any() else list(_fed_from_elsewhere(records, settled, metered))
    if not (loops or marked.any() or grid.n_buses > LARGE_GRID):
        phases = records.actual(filing, filing.bus, filing.phase)
        for line, probability, between in unrecorded_lines(solved.searcher, found, phases):
            ends = line.from_bus, line.to_bus
            marked |= np.isin(grid.bus_names, ends) & (probability > DECISIVE)
            doubted[between] = probability
            missing.append(MissingLine(*ends, round(probability, 6)))
    misfit = np.asarray(found.misfit)
    return Outcome(
        solved.whole(misfit + marked * (1.01 + misfit.max())),
        metered,
        doubted[solved.rows],
        tuple(sorted(missing, key=lambda line: -line.probability)),
        meter_verdicts(records, filing, None if lost.any() else seen, check) if check else None,
        [*aside_note(records, filing.aside, check), *notes],
        tuple(switchings),
        solved,
    )


def _fed_from_elsewhere(
    records: MeterRecords, settled: Settled, metered: Bool[np.ndarray, " buses"]
) -> Iterator[MissingLine]:
    """A line for each bus at the end of a branch whose meters were set aside, as they read like another's."""
    (solved, filing, seen, _), grid, places = settled, records.grid, records.places
    if seen is None or not filing.aside.any():
        return
    graph = build_graph(grid.source, grid.ends, solved.on_lines(solved.found.b, 1) > 0)
    ends = graph.bus[graph.count_beyond(metered[graph.bus]) == 0]
    like, kv, chances = places.bus[seen.place], grid.bus_values("kv"), dict[tuple[int, int], float]()
    for meter in np.flatnonzero(filing.aside & np.isin(filing.bus, ends) & ~places.foreign[seen.place]):
        here, there = int(filing.bus[meter]), int(like[meter])
        # Two meters that each read like the other's bus have their labels swapped.
        swapped = (filing.aside & (filing.bus == there)).any()
        if places.site_of[here] != places.site_of[there] and kv[here] == kv[there] and not swapped:
            chances[there, here] = round(_LINE_SHARE * float(1 - seen.recorded[meter]), 6)
    for (there, here), chance in chances.items():
        yield MissingLine(grid.bus_names[there], grid.bus_names[here], chance)
