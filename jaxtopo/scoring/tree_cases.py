"""Stored cases for `discover`, and what is counted of an answer to one."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy.optimize import linear_sum_assignment

from jaxtopo.constants import DECISIVE
from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from jaxtopo.io.meters import import_meter_table
from jaxtopo.io.tables import read_table
from jaxtopo.scoring.answers import METER_KEYS
from jaxtopo.scoring.cases import TRUE_GRID, CaseFiles, fingerprint_of, names_of
from jaxtopo.scoring.measures import FLOOR, LineRecords, binned, line_counts
from jaxtopo.scoring.true_trees import TrueTrees, true_trees

CLEAR_OHM = 0.01
"""A clear branch has so much or more, and two or more customers beyond it."""


@dataclass(frozen=True, eq=False)
class TreeCase:
    """A case with no grid. `name`, `family`, `files` and `fingerprint` are as a `StoredCase` has them."""

    name: str
    family: str
    files: CaseFiles
    fingerprint: str
    truth: TrueTrees
    imported: None = None


def read_tree_case(root: Path, folder: Path, files: CaseFiles) -> TreeCase:
    """`true_meters.csv` may give the resistance between each meter and its bus, as `service_ohm`."""
    grid, path = import_grid(folder / TRUE_GRID, options=files.options).grid, folder / "true_meters.csv"
    if not grid.recorded[grid.graph.tree_line].all():
        raise InputError(f"{folder / TRUE_GRID}: its closed lines must supply every bus")
    truth, table = (
        true_trees(grid, import_meter_table(path, grid, files.options).meters),
        read_table(path, options=files.options),
    )
    if (column := table.find("service_ohm")) is not None:
        own = dict(
            zip(table.text(table.find("meter") or 0), np.nan_to_num(table.numbers(column)), strict=True)
        )
        truth = truth._replace(
            loop_ohm={name: ohm + own.get(name, 0) for name, ohm in truth.loop_ohm.items()}
        )
    return TreeCase(*names_of(root, folder), files, fingerprint_of(files, None), truth)


def tree_counts(truth: TrueTrees, answer: Mapping[str, Any], *, ok: bool) -> dict[str, float]:
    """Each stated branch with several customers counts as a line, as does each clear one left out.

    One that feeds all of a transformer is left to the groups.
    """
    whole = {
        frozenset(own) for own in pd.Series(truth.transformer).groupby(truth.transformer).groups.values()
    }
    meters = (
        pd.DataFrame(answer.get("meters", []), columns=METER_KEYS).set_index("name").reindex([*truth.phase])
    )
    whole |= {frozenset(own) for own in meters.groupby("transformer").groups.values()} - set(truth.branches)

    def counts(fed: frozenset[str]) -> bool:
        return len({_customer(name) for name in fed}) > 1 and fed not in whole

    stated = {
        fed: one["probability"]
        for one in answer.get("branches", ())
        if counts(fed := frozenset(one["meters"]))
    }
    clear = [fed for fed, ohm in truth.branches.items() if ohm >= CLEAR_OHM and counts(fed)]
    lines = [*(stated | dict.fromkeys(clear))]
    true, given = (np.array([fed in some for fed in lines], dtype=bool) for some in (truth.branches, stated))
    probability = np.array([stated.get(fed, 0.0) for fed in lines])
    is_clear, sure = np.array([fed in clear for fed in lines], dtype=bool), probability >= DECISIVE
    found = line_counts(
        LineRecords(given & False, given | True), true[None], given[None], probability[None], np.array([ok])
    )
    each = {
        "tree_cases": 1,
        "clear_branches": is_clear.sum(),
        "found_branches": (is_clear & given).sum(),
        "sure_branches": (is_clear & sure).sum(),
        "stated_branches": given.sum(),
        "false_branches": (given & ~true).sum(),
    }
    return {key: float(one[0]) for key, one in found.items()} | {
        key: float(one) for key, one in (each | _of_meters(truth, meters)).items()
    }


def _customer(name: str) -> str:
    """The trials name the channels of one meter so."""
    return name[:-2] if name[-2:] in ("_a", "_b", "_c") else name


def _of_meters(truth: TrueTrees, meters: pd.DataFrame) -> dict[str, Any]:
    (same_transformer, right), stated = (
        _matched(truth, meters),
        meters["probability"].astype(float).fillna(0).to_numpy(),
    )
    judged, decided = meters["transformer"].notna().to_numpy(), stated >= DECISIVE
    others = 3 * len(set(truth.transformer.values()))
    true_ohm, ohms = pd.Series(truth.loop_ohm), meters[list(METER_KEYS[-3:])].astype(float).dropna()
    true_ohm = true_ohm[ohms.index]
    each = {
        "meter_log_loss": -np.log(np.maximum(np.where(right, stated, (1 - stated) / others), FLOOR)),
        "judged_meters": judged,
        "meter_verdicts": decided,
        "wrong_meter_verdicts": decided & ~right,
        "undetermined_meters": ~decided,
        "wrong_places": ~same_transformer,
        "wrong_phases": same_transformer & ~right,
        "meters_in_ohms": np.ones(len(ohms)),
        "covered_meters": true_ohm.between(ohms["loop_low_ohm"], ohms["loop_high_ohm"]),
    } | binned("meters", stated, ~right, judged)
    error = (ohms["loop_ohm"] / true_ohm - 1).abs().median() if len(ohms) else 0
    return {"meter_cases": 1, "ohm_error": error} | {key: one.sum() for key, one in each.items()}


def _matched(
    truth: TrueTrees, meters: pd.DataFrame
) -> tuple[Bool[np.ndarray, " meters"], Bool[np.ndarray, " meters"]]:
    """Each true transformer is paired with one found, and then their phases, so as to suit most."""
    true, found = (pd.factorize(one)[0] for one in (pd.Series(truth.transformer), meters["transformer"]))
    true_phase, phase = pd.factorize(pd.Series(truth.phase))[0], pd.factorize(meters["phase"])[0]
    shared = np.zeros((true.max() + 1, found.max() + 2))
    np.add.at(shared, (true, found), 1)
    same, right = np.zeros((2, len(true)), dtype=bool)
    for one, other in zip(*linear_sum_assignment(-shared[:, :-1]), strict=True):
        same |= (own := (true == one) & (found == other))
        labels = [*np.unique(phase[own & (phase >= 0)]), -2, -2, -2]
        wanted = np.unique(true_phase[own], return_inverse=True)[1]
        orders = permutations(labels, int(wanted.max(initial=0)) + 1)
        right[own] = max((np.array(order)[wanted] == phase[own] for order in orders), key=np.sum)
    return same, right
