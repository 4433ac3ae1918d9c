"""The transformers' trees as one answer, and as a grid and a meter table that the other commands read."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxtopo.analyses.discover.report import BRANCH_COLUMNS, METER_COLUMNS, Discovery, Transformer
from jaxtopo.constants import CONSTANTS, DECISIVE, TREE_CONSTANTS
from jaxtopo.errors import some
from jaxtopo.grid import Bus, Grid, Line, Load
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.grids.wirings import line_wiring
from jaxtopo.io.meters.roster import Roster
from jaxtopo.support.text import counted, printable

# The tables' ohms are rounded to these digits.
_DIGITS = 6


class Found(NamedTuple):
    """A transformer's `name` in the records if any, its groups, and `find_tree`'s answer if any."""

    name: str
    groups: pd.DataFrame
    status: str
    message: str
    tree: Mapping[str, Any]


class Channel(NamedTuple):
    """A column's meter, its label there if that has several, and its stated connection."""

    meter: str
    label: str
    phase: str


def assembled(
    found: Sequence[Found], channels: Mapping[str, Channel], roster: Roster, notes: Sequence[str]
) -> Discovery:
    """Transformers without a name are called T1, T2 and so on."""
    taken = {one.name for one in found}
    free = (name for number in count(1) if (name := f"T{number}") not in taken)
    transformers, groups, branches, buses, lines = [], [], [], list[Bus](), list[Line]()
    for one in found:
        name, tree = one.name or next(free), one.tree
        about = tree.get("in_ohms", False), tree.get("dispersion")
        transformers.append(Transformer(name, len(one.groups), one.status, printable(one.message), *about))
        if not tree:
            groups.append(one.groups.assign(transformer=name))
            continue
        street = _Street(name, tree, channels, roster)
        groups.append(street.meters)
        branches.append(street.branches())
        buses += street.buses()
        lines += street.lines()
    meters = pd.concat([pd.DataFrame(columns=["name"]), *groups]).set_index("name")
    meters = meters.reindex(
        index=pd.Index(channels, name="name"), columns=[*METER_COLUMNS[1:], "recorded_phase"]
    ).reset_index()
    meters["probability"] = meters["probability"].astype(float).fillna(0).round(6)
    return Discovery(
        meters=meters[list(METER_COLUMNS)],
        branches=pd.concat(branches, ignore_index=True) if branches else pd.DataFrame(columns=BRANCH_COLUMNS),
        transformers=tuple(transformers),
        warnings=tuple(map(printable, dict.fromkeys([*_notes(transformers, meters), *notes]))),
        grid=Grid(buses, lines) if lines else None,
        meter_table=_meter_table(meters.dropna(subset="bus"), channels),
    )


class _Street:
    def __init__(
        self, name: str, tree: Mapping[str, Any], channels: Mapping[str, Channel], roster: Roster
    ) -> None:
        self._name, self._tree, self._channels = name, tree, channels
        self._lines, meters = pd.DataFrame(tree["lines"]), pd.DataFrame(tree["meters"])
        self._above, forks = self._lines["above"].tolist(), count(1)
        self._at = dict(iter(meters.groupby("line")))
        self._ends = [
            f"at {channels[self._at[line]['name'].iloc[0]].meter}"
            if line in self._at
            else f"{name} fork {next(forks)}"
            for line in range(len(self._above))
        ] + [name]
        self._fed: list[list[str]] = [[] for _ in self._ends]
        self._places = np.full((len(self._ends), 2), np.nan)
        for line in reversed(range(len(self._above))):
            if line in self._at:
                self._fed[line] = self._at[line]["name"].tolist()
                self._places[line] = roster.entries[channels[self._fed[line][0]].meter].position
            self._fed[self._above[line]] += self._fed[line]
        self._longest = meters["loop_ohm"].max()
        ohms = _with_interval("loop", meters["loop_ohm"], meters["error_ohm"], tree["in_ohms"])
        self.meters = meters.assign(
            transformer=name, bus=[self._ends[line] for line in meters["line"]], **ohms
        )

    def branches(self) -> pd.DataFrame:
        lines, in_ohms = self._lines, self._tree["in_ohms"]
        return lines.assign(
            name=[f"to {bus}" for bus in self._ends[:-1]],
            transformer=self._name,
            from_bus=[self._ends[line] for line in self._above],
            to_bus=self._ends[:-1],
            meters=self._fed[:-1],
            probability=lines["probability"].round(6),
            share=(lines["loop_ohm"].clip(0) / self._longest).round(4),
            loop_ohm=lines["loop_ohm"].clip(0).round(_DIGITS).where(np.full(len(lines), in_ohms)),
            **_with_interval("r", lines["r_ohm"], lines["error_ohm"], in_ohms),
        )[list(BRANCH_COLUMNS)]

    def buses(self) -> Iterator[Bus]:
        kv, places = round(self._tree["base_volts"] * np.sqrt(3) / 1000, 3), self._positions()
        for line in (-1, *range(len(self._above))):
            own = self._at.get(line, self.meters[:0])
            loads = tuple(Load(row.phase, round(row.kw, 3)) for row in own.itertuples())
            kw = round(sum(load.kw for load in loads), 3)
            position = (
                None if np.isnan(places[line]).any() else (float(places[line, 0]), float(places[line, 1]))
            )
            powers = {"load_kw": kw, "load_kvar": round(TREE_CONSTANTS.tangent * kw, 3)}
            yield Bus(self._ends[line], kv, source=line < 0, position=position, loads=loads, **powers)  # type: ignore[arg-type]

    def lines(self) -> Iterator[Line]:
        """From voltages alone, their ohms are those of the usual loads, and as rough as a guess."""
        spread = None if self._tree["in_ohms"] else CONSTANTS.guess_spread
        ohms = self._lines[["r_ohm", "x_ohm", "r0_ohm", "x0_ohm"]].clip(lower=10.0**-_DIGITS).round(_DIGITS)
        for line, (r, x, r0, x0) in enumerate(ohms.itertuples(index=False)):
            start, end = self._ends[self._above[line]], self._ends[line]
            yield Line(
                f"to {end}",
                start,
                end,
                r,
                x,
                wiring=line_wiring(complex(r, x), complex(r0, x0)),
                spread=spread,
            )

    def _positions(self) -> Float[np.ndarray, "buses 2"]:
        """A fork lies amid its own meters, or else amid the next forks.

        A meter without a place lies at its fork.
        """
        places, above = self._places.copy(), np.array(self._above)
        for line in (*(one for one in reversed(range(len(above))) if one not in self._at), -1):
            for near in (self._places[:-1][above == line], places[:-1][above == line]):
                if np.isnan(places[line]).any() and len(known := near[np.isfinite(near).all(axis=1)]):
                    places[line] = known.mean(axis=0)
        for line in np.flatnonzero(np.isnan(places[:-1]).any(axis=1)).tolist():
            places[line] = places[above[line]]
        return places


def _with_interval(kind: str, ohm: pd.Series, error: pd.Series, in_ohms: bool) -> dict[str, pd.Series]:
    ends = {f"{kind}_ohm": ohm, f"{kind}_low_ohm": ohm - error, f"{kind}_high_ohm": ohm + error}
    return {key: one.clip(0).round(_DIGITS) * (1 if in_ohms else np.nan) for key, one in ends.items()}


def _meter_table(meters: pd.DataFrame, channels: Mapping[str, Channel]) -> pd.DataFrame:
    """A row for each meter. One that reads between two phases, or all three, keeps that connection."""
    rows = []
    for meter, own in meters.groupby([channels[name].meter for name in meters["name"]], sort=False):
        phases = {
            channels[row.name].label: _connection(row.phase, channels[row.name].phase)
            for row in own.itertuples()
        }
        order = "".join(one if len(one := phases.get(label, "")) == 1 else "x" for label in PHASES)
        moved = "" not in phases and any(
            true not in (label, "x") for true, label in zip(order, PHASES, strict=True)
        )
        rows.append((meter, own["bus"].iloc[0], phases.get("", PHASES), order * moved))
    table = pd.DataFrame(rows, columns=["meter", "bus", "phase", "channel_phases"])
    return table if table["channel_phases"].any() else table.drop(columns="channel_phases")


def _connection(phase: str, recorded: str) -> str:
    return {2: (PHASES * 2)[PHASES.index(phase) :][:2], 3: PHASES}.get(len(recorded), phase)


def _notes(transformers: Sequence[Transformer], meters: pd.DataFrame) -> Iterator[str]:
    for one in transformers:
        if one.status != "ok":
            yield f'No tree for transformer "{one.name}" ({one.status}): {one.message}.'
    if rough := [one.name for one in transformers if one.status == "ok" and not one.in_ohms]:
        yield (
            f"Without kW, the lines behind {some(rough)} have only proportions, and no ohms. "
            "The tables give them those that ordinary homes would need."
        )
    if len(unsure := meters["name"][meters["transformer"].notna() & (meters["probability"] < DECISIVE)]):
        yield f"The transformer or phase of {counted(len(unsure), 'meter')} is in doubt: {some(unsure)}."
    recorded = meters["recorded_phase"].fillna("")
    wrong = meters["name"][
        (recorded != "") & (recorded != meters["phase"]) & (meters["probability"] >= DECISIVE)
    ]
    if len(wrong):
        yield f"{counted(len(wrong), 'meter')} read like another phase than stated: {some(wrong, 20)}."
