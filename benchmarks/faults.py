"""How often `verify` calls the fit poor when the records or the export are wrong, on IEEE 37."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, Selection, homes
from jaxtopo.grid.graph import on_closed_loop

_UNRECORDED = 8
_ROWS = {f"{meters}-{samples}": (meters, samples) for samples in (12, 50) for meters in ("field", "noisy")}

Topology = Float[np.ndarray, " lines"]
Voltages = Float[np.ndarray, "times buses"]


class Trial(NamedTuple):
    """A topology of the real grid, whose last lines the records lack, and its meters under any other."""

    grid: jt.Grid
    truth: Topology
    read: Callable[[Topology], Voltages]
    rng: np.random.Generator

    def exchanged(self, lines: slice) -> Topology:
        """`truth` with one of these open lines closed, and a random other line of its loop opened."""
        b = self.truth.copy()
        closing = self.rng.choice(np.arange(len(b))[lines][b[lines] == 0])
        b[closing] = 1
        on_loop = on_closed_loop(self.grid.source, self.grid.ends, b > 0)
        on_loop[closing] = False
        b[self.rng.choice(np.flatnonzero(on_loop))] = 0
        return b


def no_fault(trial: Trial) -> tuple[Voltages, Topology]:
    return trial.read(trial.truth), trial.truth


def shuffled_labels(trial: Trial) -> tuple[Voltages, Topology]:
    voltage = trial.read(trial.truth)
    voltage[:, 1:] = trial.rng.permutation(voltage[:, 1:], axis=1)
    return voltage, trial.truth


def two_labels_swapped(trial: Trial) -> tuple[Voltages, Topology]:
    voltage = trial.read(trial.truth)
    pair = trial.rng.choice(np.arange(1, trial.grid.n_buses), 2, replace=False)
    voltage[:, pair] = voltage[:, pair[::-1]]
    return voltage, trial.truth


def unrecorded_line(trial: Trial) -> tuple[Voltages, Topology]:
    truth = trial.exchanged(slice(-_UNRECORDED, None))
    return trial.read(truth), truth


def switching(trial: Trial) -> tuple[Voltages, Topology]:
    later = trial.exchanged(slice(-_UNRECORDED))
    first, second = trial.read(trial.truth), trial.read(later)
    return np.vstack([first[: len(first) // 2], second[len(first) // 2 :]]), later


FAULTS = (no_fault, shuffled_labels, two_labels_swapped, unrecorded_line, switching)


def measure(settings: Selection) -> Rows:
    jt.start_up()
    records = jt.feeder("ieee37")
    runs = settings.runs or settings.size(40, quick=1)
    rows = settings.chosen(_ROWS, settings.size(list(_ROWS), quick=["field-12", "noisy-12"]))
    # No voltage tells a line from an unrecorded one between the same buses.
    lacking = np.sort(_real_grid(records).ends[-_UNRECORDED:])
    twinned = (np.sort(records.ends)[:, None] == lacking[None]).all(axis=2).any(axis=1)
    for (meters, samples), fault in itertools.product((_ROWS[row] for row in rows), FAULTS):
        scenario = jt.Scenario(_real_grid(records), meters=meters, households=homes())
        poor = misled = twins = proposed = cut = dated = 0
        for run in range(runs):
            voltage, truth = fault(_trial(scenario, records, samples, run))
            table = pd.DataFrame(voltage, columns=records.bus_names).iloc[:, 1:]
            result = jt.verify(records, table.reset_index(names="step"))
            wrong = truth[: records.n_lines] != result.lines.closed.to_numpy()
            poor += result.fit == "poor"
            wrong &= (result.lines.verdict != "undetermined").to_numpy()
            misled += wrong.any()
            twins += wrong.any() and not (wrong & ~twinned).any()
            proposed += bool(result.missing_lines)
            cut += bool(result.switchings)
            dated += result.switchings == (len(voltage) // 2,)
        name = fault.__name__.replace("_", " ")
        yield {
            "samples": samples,
            "meters": meters,
            "fault": name,
            "runs": runs,
            "poor": poor,
            "misled": misled,
            "only_on_a_twin": twins,
            "lines_proposed": proposed,
            "switchings": cut,
            "only_at_the_middle": dated,
        }


def _real_grid(records: jt.Grid) -> jt.Grid:
    """The records, and a few more lines of typical impedance between random buses."""
    pairs = np.random.default_rng(0).choice(records.bus_names[1:], (_UNRECORDED, 2), replace=False)
    r, x = (float(np.median(records.line_values(name))) for name in ("r_ohm", "x_ohm"))
    more = [jt.Line(f"unrecorded {a}-{b}", str(a), str(b), r, x, closed=False) for a, b in pairs]
    return jt.Grid(records.buses, [*records.lines, *more])


_case = eqx.filter_jit(jt.Scenario.case)
_topology = eqx.filter_jit(jt.random_topology)


def _trial(scenario: jt.Scenario, records: jt.Grid, samples: int, run: int) -> Trial:
    key = jax.random.fold_in(jax.random.key(SEED), run)

    def read(b: Topology) -> Voltages:
        return np.array(_case(scenario, key, samples, topology=b).readings.voltage_pu)

    truth = np.append(_topology(key, records), np.zeros(_UNRECORDED))
    return Trial(scenario.grid, truth, read, np.random.default_rng([SEED, run]))
