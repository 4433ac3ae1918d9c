"""The meter table, with what the verdicts correct."""

from collections import defaultdict
from typing import Any

import pandas as pd

from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.meters import MeterData, MeterTable

_COLUMNS = ["meter", "bus", "phase", "branch_phase", "channel_phases"]


def corrected_table(verdicts: pd.DataFrame, data: MeterData, table: MeterTable | None) -> pd.DataFrame:
    """Only what `differs` is changed. A meter that is on none of this grid loses its row."""
    rows = {row["meter"]: row for row in (table.rows if table else ())}
    channels: dict[str, list[Any]] = defaultdict(list)
    for found in verdicts.itertuples():
        channels[data.channels.get(str(found.name), (str(found.name),))[0]].append(found)
    for name, own in channels.items():
        several, wrong = len(own) > 1, [found for found in own if found.verdict == "differs"]
        row = rows.setdefault(
            name,
            {"meter": name, "bus": own[0].recorded_bus, "phase": "" if several else own[0].recorded_phase},
        )
        buses = {found.bus if found.verdict == "differs" else found.recorded_bus for found in own}
        if buses == {None}:
            del rows[name]
        elif wrong:
            # The channels of one meter cannot be on different buses, so a lone one that strays moves nothing.
            moved = {"bus": buses.pop()} if len(buses) == 1 and wrong[0].bus != wrong[0].recorded_bus else {}
            kept = "" if moved else row.get("branch_phase", "")
            rows[name] = row | moved | {"branch_phase": wrong[0].branch_phase or kept}
            rows[name] |= _channel_phases(own, data) if several else {"phase": wrong[0].phase}
    whole = pd.DataFrame(rows.values(), columns=_COLUMNS).fillna("")
    return whole.loc[:, (whole != "").any() | whole.columns.isin(_COLUMNS[:3])]


def _channel_phases(channels: list[Any], data: MeterData) -> dict[str, str]:
    phases = {
        data.channels[one.name][1]: one.phase if one.verdict == "differs" and one.bus else one.recorded_phase
        for one in channels
    }
    true = "".join(phase if len(phase := phases.get(label, "")) == 1 else "x" for label in PHASES)
    return {"channel_phases": "" if all(a in (b, "x") for a, b in zip(true, PHASES, strict=True)) else true}
