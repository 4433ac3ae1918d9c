"""Search the lines and review the meters in turn, until each agrees with the other; then the direct tests."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxtopo.grid import Grid
from jaxtopo.inference.posterior import DECISIVE, Posterior
from jaxtopo.likelihoods.field.likelihood import loaded_buses
from jaxtopo.measurements.readings import Readings, as_measured
from jaxtopo.support.arrays import padded_size
from jaxtopo.verification.halves import switched_lines
from jaxtopo.verification.meters.filing import Filing, MeterRecords
from jaxtopo.verification.meters.moves import Check, refiled, suspects
from jaxtopo.verification.meters.places import Errors
from jaxtopo.verification.meters.review import Review, review
from jaxtopo.verification.meters.verdicts import aside_note, meter_verdicts
from jaxtopo.verification.meters.witness import Witness
from jaxtopo.verification.parts import on_rows
from jaxtopo.verification.reach import WIDESPREAD
from jaxtopo.verification.report import MissingLine
from jaxtopo.verification.searcher import LARGE_GRID, closed_loops
from jaxtopo.verification.solved import Question, Solved
from jaxtopo.verification.unrecorded import unrecorded_lines

# The prior share of wrong records: of a kind that is checked, and of one that is not.
_CHECKED, _UNCHECKED = 0.08, 0.01
# With fewer folds, more neighbours are held out with each meter, and fewer errors show.
_FOLDS, _UNCHECKED_FOLDS = 8, 4
_MOST_ROUNDS = 8
# A review holds every bus's voltage at every time, so it takes only the last readings of a long window.
_MOST_CELLS, _LEAST_ROWS = 2_000_000, 256
# With fewer meters than this, too few are left to say where one of them belongs.
_FEWEST_METERS = 8


class Outcome(NamedTuple):
    """All that was found.

    Attributes:
        found: The posterior, with what the direct tests found added to its misfit.
        metered: The buses whose meters it rests on.
        doubted: The lines that a missing one may replace.
        missing: The lines that the records may lack.
        meters: The verdicts on the meters, if any check was asked for.
        notes: For the user.
    """

    found: Posterior
    metered: Bool[np.ndarray, " buses"]
    doubted: Bool[np.ndarray, " buses"]
    missing: tuple[MissingLine, ...]
    meters: pd.DataFrame | None
    notes: list[str]


def infer(question: Question, check: Collection[Check], stated: Mapping[str, str]) -> Outcome:
    """Meters are moved as far as `check` allows, and else set aside. `stated` are phases that a bus lacks."""
    grid = question.grid
    records = MeterRecords(grid, question.meters, loaded_buses(question.loads), stated)
    solved, filing, seen, lost = _settled(question, records, check)
    searched, found = solved.question, solved.found
    loops, recorded = (
        closed_loops(searched.grid, b > 0) for b in (np.asarray(found.b), searched.grid.recorded)
    )
    noted = found.likelihood.max_loops and (loops or recorded)
    notes = [f"Closed loops: {loops} found, {recorded} in the records."] if noted else []

    switched = switched_lines(
        lambda half, thorough: solved.searcher.search(half, found.b, quick=not thorough),
        found.likelihood,
        searched.loads,
        searched.readings,
    )
    tried = not (loops or switched.any() or searched.grid.n_buses > LARGE_GRID)
    proposals = unrecorded_lines(searched.grid, found) if tried else []
    marked, doubted = np.zeros((2, searched.grid.n_buses), dtype=bool)
    marked[searched.grid.ends[switched]] = marked[solved.rows[filing.bus[lost]]] = True
    missing = []
    for ends, probability, between in proposals:
        marked[list(ends)] |= probability > DECISIVE
        doubted |= between
        missing.append(MissingLine(*(searched.grid.bus_names[bus] for bus in ends), round(probability, 6)))
    misfit = np.asarray(found.misfit)

    read = np.asarray(question.readings.observed).sum(axis=0) >= 2
    return Outcome(
        solved.whole(misfit + marked * (1.01 + misfit.max())),
        np.isin(np.arange(grid.n_buses), filing.bus[read & ~filing.aside]),
        doubted[solved.rows],
        tuple(missing),
        meter_verdicts(records, filing, seen, check) if check and seen else None,
        [*aside_note(records, filing.aside, check), *notes],
    )


def _settled(
    question: Question, records: MeterRecords, check: Collection[Check]
) -> tuple[Solved, Filing, Review | None, Bool[np.ndarray, " meters"]]:
    """The last search, its filing and review, and the suspects if they are too many to set aside."""
    errors = Errors(*(_CHECKED if kind in check else _UNCHECKED for kind in ("phases", "connections")))
    keep = np.isin(
        np.arange(question.grid.n_buses), records.places.bus if "connections" in check else records.bus
    )
    filing, none = records.as_filed(), np.zeros(len(records.bus), dtype=bool)
    read = int((np.asarray(question.readings.observed).sum(axis=0) >= 2).sum())
    solved, seen, rough = None, None, bool(check)
    for left in reversed(range(_MOST_ROUNDS)):
        grid, meters = records.applied(filing)
        asked = question._replace(
            grid=grid, meters=meters, readings=_without(question.readings, filing.aside)
        )
        solved = Solved(asked, keep, rough=rough and left > 0, after=solved)
        if not check and read < _FEWEST_METERS:
            break
        latest = review(
            records, filing, _witness(grid, solved), errors, _FOLDS if check else _UNCHECKED_FOLDS
        )
        seen = latest.keeping(seen, filing.aside) if seen else latest
        # While some meters are surely misplaced, others' cases are not clear yet.
        doubted = suspects(records, filing, latest)
        if not left or not (solved.rough or doubted.any()):
            break
        rough = bool(doubted.any())
        if better := refiled(records, filing, latest, check):
            filing = better
        elif (filing.aside | doubted).sum() <= WIDESPREAD * read:
            filing = filing._replace(aside=filing.aside | doubted)
        else:
            full = Solved(asked, keep, rough=False) if solved.rough else solved
            return full, filing, seen, filing.aside | doubted
    assert solved is not None
    return solved, filing, seen, none


def _witness(grid: Grid, solved: Solved) -> Witness:
    asked, found = solved.question, solved.found
    rows = slice(-1 - padded_size(max(_LEAST_ROWS, _MOST_CELLS // asked.grid.n_buses)), None)
    model = on_rows(found.likelihood, asked.loads, asked.readings, rows, compress=False)
    return Witness(grid, model, found.b, solved.rows)


def _without(readings: Readings, aside: Bool[np.ndarray, " meters"]) -> Readings:
    if not aside.any():
        return readings
    voltage, p_kw, q_kvar = (
        None if part is None else np.where(aside, np.nan, part)
        for part in (readings.with_gaps(), readings.p_kw, readings.q_kvar)
    )
    assert voltage is not None
    return as_measured(voltage, p_kw, q_kvar)
