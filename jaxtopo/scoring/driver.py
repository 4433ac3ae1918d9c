"""`score`: check the cases, have every method answer each, and count."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxtopo.errors import InputError, some
from jaxtopo.io.options import INFER, TableOptions
from jaxtopo.measurements.meter import numbered
from jaxtopo.scoring.answers import Answer
from jaxtopo.scoring.attempts import WITHOUT_GRID, answer_in
from jaxtopo.scoring.cases import StoredCase, case_files, case_folders, read_case
from jaxtopo.scoring.measures import line_counts, meter_counts
from jaxtopo.scoring.methods import BUILT_IN, Method, Methods, OnFiles, by_name
from jaxtopo.scoring.results import Scores
from jaxtopo.scoring.store import Store
from jaxtopo.scoring.tree_cases import TreeCase, read_tree_case, tree_counts
from jaxtopo.support.digests import version_of
from jaxtopo.support.text import printable
from jaxtopo.workers import on_this_machine, require_effort


def score(
    cases: str | Path,
    methods: Methods,
    *,
    switches_only: bool = False,
    out: str | Path | None = None,
    timeout: float | None = 1800.0,
    workers: int = 1,
    options: TableOptions = INFER,
    progress: Callable[[int, int, str], None] | None = None,
) -> Scores:
    """Score methods on stored cases whose truth is known.

    Args:
        cases: A folder of case folders, or of families of those.
        methods: Names of built-in methods, or a mapping from any names to such names, to `OnFiles`, or to
            functions from a `Case` to a `Posterior`, an `Estimate` or an array of zeros and ones.
        switches_only: Tell the methods that every line without a switch is closed, unless recorded as open.
            A case can also say so itself.
        out: A folder for every answer and for the scores. Answers in it are used again, where the same
            version of the method gave them for the same files.
        timeout: The seconds after which a method is stopped on one case, which then counts as failed.
        workers: How many cases are answered at once, each in a process of its own.
        options: What settles ambiguity in the tables.
        progress: Called with the number of steps done, their total, and a few words on the last.

    Raises:
        InputError: for bad settings or a bad case folder, before any method runs.
    """
    root, report = Path(cases), progress or (lambda *_: None)
    require_effort(workers, timeout)
    folders = case_folders(root)
    if out is not None and Path(out).resolve() in {one.resolve() for one in (root, *folders)}:
        raise InputError(printable(f"{out}: that folder holds the cases; write the scores to another"))
    files = [case_files(folder, switches_only=switches_only, options=options) for folder in folders]
    if len(kinds := {own.grid is None for own in files}) > 1:
        raise InputError(
            printable(f"{root}: some cases have a grid and some have none; score the two kinds apart")
        )
    named = by_name(methods, WITHOUT_GRID if (no_grid := kinds.pop()) else BUILT_IN)
    if no_grid and (others := [name for name, one in named.items() if not isinstance(one, str | OnFiles)]):
        raise InputError(f"method {some(others)} needs a grid; for cases with none, give a jt.OnFiles")
    stored, total = list[StoredCase | TreeCase](), len(folders) * len(named)
    for folder, own in zip(folders, files, strict=True):
        report(0, total, f"checking case {len(stored) + 1} of {len(folders)}")
        stored.append((read_tree_case if no_grid else read_case)(root, folder, own))
    store = None if out is None else Store(out)
    versions = {name: _version(method) for name, method in named.items()}
    notes = [
        f'Method "{name}" or jaxtopo has changed since the stored answers, so it answers every case again.'
        for name in named
        if store and store.other_versions(name, versions[name])
    ]
    rows = {}
    for name, case, answer in _answers(stored, named, versions, store, timeout, workers):
        rows[name, case.name] = {"method": name, "version": versions[name]} | counted(case, answer)
        report(len(rows), total, f"{name} on {case.name}")
    table = pd.DataFrame([rows[name, case.name] for name in named for case in stored])
    notes += [
        f'Method "{name}" failed on {some(same.case)}: {failure}'
        for (name, failure), same in table[table.failed > 0].groupby(["method", "failure"], sort=False)
    ]
    scores = Scores.from_cases(table, tuple(map(printable, notes)))
    if store:
        store.summarize(scores)
    return scores


def _version(method: str | Method) -> str:
    return (isinstance(method, OnFiles) and method.version) or version_of(method)


def _answers(
    cases: Sequence[StoredCase | TreeCase],
    methods: Mapping[str, str | Method],
    versions: Mapping[str, str],
    store: Store | None,
    timeout: float | None,
    workers: int,
) -> Iterator[tuple[str, StoredCase | TreeCase, Answer]]:
    """As they end. A stored failure is tried again, unless it was a time-out that would recur."""

    def answer(task: tuple[str, StoredCase | TreeCase]) -> tuple[str, StoredCase | TreeCase, Answer]:
        name, case = task
        found = store.load(name, versions[name], case.fingerprint) if store else None
        if found and (not found.failure or (timeout and (found.time_limit or 0) >= timeout)):
            return name, case, found
        found = answer_in(crew, timeout, name, methods[name], case.files, case.imported)
        if store:
            store.save(name, versions[name], case.fingerprint, case.name, found)
        return name, case, found

    with on_this_machine(workers) as crew:
        yield from crew.each(answer, [(name, case) for case in cases for name in methods])


def counted(case: StoredCase | TreeCase, answer: Answer) -> dict[str, Any]:
    """A row of `Scores.cases`, but for the method."""
    if isinstance(case, TreeCase):
        failure, counts = answer.failure, tree_counts(case.truth, answer.trees, ok=not answer.failure)
    else:
        failure, counts = _with_grid(case, answer)
    about = {"family": case.family, "case": case.name, "failure": failure or ""}
    return about | {"seconds": answer.seconds, "poor_fits": int(answer.poor_fit)} | counts


def _with_grid(case: StoredCase, answer: Answer) -> tuple[str | None, dict[str, float]]:
    failure, grid = answer.failure, case.imported.grid
    if not failure and (lacking := [name for name in case.lines if name not in answer.lines]):
        failure = f"it gave no answer on line {some(lacking)}"
    closed, probability = np.transpose([answer.lines.get(name, (False, 0.5)) for name in case.lines])
    counts = line_counts(
        case.records, case.truth[None], closed[None] > 0, probability[None], np.array([not failure])
    )
    if meters := case.meters:
        found = [({} if failure else answer.meters).get(name, (None, "", np.nan)) for name in meters.names]
        known = {*grid.bus_names}
        places = numbered(grid, ((bus if bus in known else None, phase) for bus, phase, _ in found))
        chance = np.array([[one[2] for one in found]])
        counts |= meter_counts(
            meters.records, meters.place[None], places[None], chance, np.ones(chance.shape, bool)
        )
    return failure, {key: values.item() for key, values in counts.items()}
