"""The networks' outcomes as one answer. Each network speaks for its own lines and meters alone."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxtopo.analyses.verify import Verification
from jaxtopo.analyses.verify.corrections import corrected_table
from jaxtopo.analyses.verify.lines import withheld_from
from jaxtopo.analyses.verify.meters import METER_COLUMNS
from jaxtopo.analyses.verify.report import Alternative, Group, Impedance, MissingLine, Network, line_table
from jaxtopo.errors import some
from jaxtopo.fleet.jobs import Outcome
from jaxtopo.fleet.splitting import Split
from jaxtopo.io.inputs import Records
from jaxtopo.support.text import counted, printable

# Of the networks' own warnings, so many are repeated in the answer's.
_MOST_NOTES = 30


def merged(
    records: Records,
    split: Split,
    prior: Float[np.ndarray, " all_lines"],
    outcomes: Mapping[int, Outcome],
    moved: Mapping[str, dict[str, Any]],
    notes: Sequence[str],
) -> Verification:
    """`moved` has rows of meters that replace those of their own networks."""
    grid, lines = split.grid, (*split.grid.lines, *records.imported.dead_lines)
    probability, assumed = prior.copy(), (prior == 0) | (prior == 1)
    closed = np.where(assumed, prior == 1, [line.closed for line in lines])
    networks, rows, correctable, channels = [], list[Any](), list[bool](), dict[str, Any]()
    lists = defaultdict[str, list[Any]](list)
    for index, outcome in sorted(outcomes.items()):
        answer, own = outcome.answer, {grid.line_names[line]: line for line in split.lines_of[index]}
        buses, taken = {grid.bus_names[bus] for bus in split.buses_of[index]}, set(answer.get("assumed", own))
        if outcome.status not in ("ok", "no meters"):
            positions = [line for line in own.values() if not assumed[line]]
            probability[positions] = withheld_from(prior[positions])
        for row in (row for row in answer.get("lines", ()) if row["name"] in own):
            line = own[row["name"]]
            closed[line], probability[line], assumed[line] = (
                row["closed"],
                row["probability"],
                row["name"] in taken,
            )
        meters = [
            moved.get(row["name"], row) for row in answer.get("meters", ()) if row["recorded_bus"] in buses
        ]
        rows += meters
        correctable += [answer.get("fit") == "good"] * len(meters)
        channels |= {name: tuple(label) for name, label in outcome.channels.items()}
        for key in ("alternatives", "groups", "missing_lines", "misfit_buses", "switchings"):
            lists[key] += answer.get(key, ())
        lists["impedances"] += (
            Impedance(**one) for one in answer.get("impedances", ()) if one["name"] in own
        )
        count = int(split.meters[split.buses_of[index]].sum())
        told = tuple(answer.get("warnings", ()))
        networks.append(
            Network(
                split.names[index], count, answer.get("fit"), outcome.status, printable(outcome.message), told
            )
        )

    checked = any("meters" in one.answer for one in outcomes.values())
    table = (
        pd.DataFrame(rows, columns=METER_COLUMNS, dtype=object).astype({"probability": float})
        if checked
        else None
    )
    corrections = (
        None
        if table is None
        else corrected_table(table.loc[correctable], channels, records.meter_table, grid)
    )
    others = (
        Alternative(tuple(one["opens"]), tuple(one["closes"]), one["probability"])
        for one in lists["alternatives"]
    )
    return Verification(
        fit="poor" if any(one.fit == "poor" for one in networks) else "good",
        lines=line_table(lines, closed, probability.round(6)),
        warnings=tuple(
            map(printable, dict.fromkeys([*_on_statuses(networks), *notes, *_on_networks(networks)]))
        ),
        misfit_buses=tuple(dict.fromkeys(lists["misfit_buses"])),
        alternatives=tuple(sorted(others, key=lambda one: -one.probability)),
        grid=grid,
        groups=tuple(Group(**one | {"lines": tuple(one["lines"])}) for one in lists["groups"]),
        missing_lines=tuple(
            sorted((MissingLine(**one) for one in lists["missing_lines"]), key=lambda one: -one.probability)
        ),
        meters=table,
        meter_table=corrections.frame() if corrections else None,
        switchings=tuple(sorted(set(lists["switchings"]), key=str)),
        impedances=tuple(lists["impedances"]),
        assumed=tuple(compress((line.name for line in lines), assumed)),
        networks=tuple(networks),
        sections=tuple(outcome.section for _, outcome in sorted(outcomes.items())),
        corrections=corrections,
    )


def _on_statuses(networks: Sequence[Network]) -> Iterator[str]:
    by_status = defaultdict(list)
    for network in networks:
        by_status["poor" if network.fit == "poor" else network.status].append(network)
    by_status.pop("ok", None)
    for status, same in by_status.items():
        what = "A poor fit in" if status == "poor" else f"Not verified ({status}):"
        first = f' For "{same[0].name}": {same[0].message}.' if same[0].message else ""
        yield f"{what} {counted(len(same), 'network')}, {some((one.name for one in same), 20)}.{first}"


def _on_networks(networks: Sequence[Network]) -> Iterator[str]:
    """Each warning once, with the networks that have it; the commonest first."""
    having = defaultdict(list)
    for network in networks:
        for warning in network.warnings:
            having[warning].append(network.name)
    for warning, names in sorted(having.items(), key=lambda item: -len(item[1]))[:_MOST_NOTES]:
        yield warning if len(names) == len(networks) else f"In {some(names, 3)}: {warning}"
    if len(having) > _MOST_NOTES:
        yield f"{counted(len(having) - _MOST_NOTES, 'more warning')} are listed with their networks."
