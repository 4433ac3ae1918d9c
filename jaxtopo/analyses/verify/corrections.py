"""The meter table, with what the verdicts correct."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxtopo.grid import Grid
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.editing import Edited
from jaxtopo.io.meters import MeterTable
from jaxtopo.io.meters.names.matching import Names
from jaxtopo.io.meters.names.meter_table import COLUMNS, OFF_GRID
from jaxtopo.io.options import INFER
from jaxtopo.io.phases import read_phases
from jaxtopo.io.tables import read_table

_Cells = dict[str, dict[str, str]]
"""By meter, the cells of its row by their usual header."""

_Labels = Mapping[str, tuple[str, str]]
"""`MeterData.channels`."""

_WRITTEN = ("differs", "found")
_ALPHABETS = ("a b c", "A B C", "1 2 3", "L1 L2 L3", "R S T", "U V W", "R Y B", "R W B", "Red Yellow Blue")


def corrected_table(verdicts: pd.DataFrame, labels: _Labels, table: MeterTable | None, grid: Grid) -> Edited:
    """The user's table with the cells changed that `differs`. Without one, a row for each meter."""
    channels: dict[str, list[Any]] = defaultdict(list)
    for found in verdicts.itertuples():
        channels[labels.get(str(found.name), (str(found.name),))[0]].append(found)
    # Without a table, the readings name the meters by their buses.
    rows = [
        (name, own[0].recorded_bus, "" if own[1:] else own[0].recorded_phase)
        for name, own in channels.items()
    ]
    made = pd.DataFrame(rows, columns=list(COLUMNS)[:3]), None, INFER
    source, read, options = table.as_given if table and table.as_given else made
    read = read_table(source) if read is None else read

    found_at = {key: read.find(*words) for key, words in COLUMNS.items()}
    texts = {key: [""] * len(read) if at is None else read.text(at) for key, at in found_at.items()}
    old = {row[0]: dict(zip(texts, row, strict=True)) for row in zip(*texts.values(), strict=True)}
    meant = read_phases([*texts["phase"], *texts["branch_phase"]])
    names = Names.of_grid(grid, ())
    wanted = {
        name: _corrections(own, old[name], meant, names, labels)
        for name, own in channels.items()
        if name in old
    }
    new = _spelled(old, wanted, meant)
    headers = {key: key if at is None else read.columns[at] for key, at in found_at.items()}
    changes = {
        (row, headers[key]): text
        for key in COLUMNS
        for row, name in enumerate(old)
        if (text := new[name][key]) != old[name][key]
    }
    return Edited(
        source, read, options, [headers[key] for key in headers if found_at[key] is not None], changes
    )


def _corrections(
    own: Sequence[Any], row: Mapping[str, str], meant: Mapping[str, str | None], names: Names, labels: _Labels
) -> dict[str, str]:
    """The cells of one meter's row that must change, with phases as a, b and c."""
    wrong = [found for found in own if found.verdict in _WRITTEN]
    buses = {found.bus if found.verdict in _WRITTEN else found.recorded_bus for found in own}
    if not any(isinstance(bus, str) for bus in buses):
        return {"bus": OFF_GRID}
    if not wrong:
        return {}
    # The channels of one meter cannot be on different buses, so a lone one that strays moves nothing.
    cells = (
        {"bus": wrong[0].bus}
        if len(buses) == 1 and (wrong[0].bus != wrong[0].recorded_bus or wrong[0].verdict == "found")
        else {}
    )
    if wrong[0].branch_phase or cells:
        cells["branch_phase"] = wrong[0].branch_phase
    if own[1:]:
        return cells | _channel_phases(own, labels)
    # The cell of the bus may state the phase too, as `13.2` does, or imply it by naming a load.
    match = names.find(row["bus"])
    implied = match and (match.phase or match.recorded_phase)
    if match and match.phase and not set(wrong[0].phase) <= set(match.phase):
        cells["bus"] = wrong[0].bus
    if wrong[0].phase != wrong[0].recorded_phase or ("bus" in cells and (implied or meant[row["phase"]])):
        cells["phase"] = wrong[0].phase or meant[row["phase"]] or ""
    return cells


def _channel_phases(channels: Sequence[Any], labels: _Labels) -> dict[str, str]:
    phases = {
        labels[one.name][1]: one.phase if one.verdict in _WRITTEN and one.bus else one.recorded_phase
        for one in channels
    }
    true = "".join(phase if len(phase := phases.get(label, "")) == 1 else "x" for label in PHASES)
    return {"channel_phases": "" if all(a in (b, "x") for a, b in zip(true, PHASES, strict=True)) else true}


def _spelled(old: _Cells, wanted: _Cells, meant: Mapping[str, str | None]) -> _Cells:
    """The new rows, with phases in the table's own words, such as L2."""
    alphabet = max(
        (dict(zip(PHASES, words.split(), strict=True)) for words in _ALPHABETS),
        key=lambda words: sum(meant.get(word) == phase for phase, word in words.items()),
    )
    words = {phase: text for text, phase in meant.items() if phase}
    new = {name: row | wanted.get(name, {}) for name, row in old.items()}
    true = {}
    for name, row in old.items():
        for key in ("phase", "branch_phase"):
            true[name, key] = phase = wanted.get(name, {}).get(key, meant[row[key]]) or ""
            spelling = words.get(phase) or "".join(alphabet[one] for one in phase)
            new[name][key] = row[key] if phase == (meant[row[key]] or "") else spelling
    # What B means depends on the rest of its column, and so can change with that.
    read = read_phases(new[name][key] for name, key in true)
    if any((read[new[name][key]] or "") != phase for (name, key), phase in true.items()):
        for (name, key), phase in true.items():
            new[name][key] = phase
    return new
