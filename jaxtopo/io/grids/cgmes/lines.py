"""Lines, series compensators and equivalent branches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxtopo.grid.wiring import PHASES, Wiring
from jaxtopo.io.grids.cgmes.buses import Buses, Place, base_kv
from jaxtopo.io.grids.cgmes.items import Item, Model, names
from jaxtopo.io.grids.draft import LOW_VOLTAGE_KV, ZERO_SEQUENCE, ZERO_SEQUENCE_LOW_VOLTAGE, Draft
from jaxtopo.io.grids.sequences import Series, Siemens

LINES = ("ACLineSegment", "SeriesCompensator", "EquivalentBranch")


class Branch(NamedTuple):
    """A candidate that is yet to be added, with further fields of `Line`."""

    item: Item
    name: str
    ends: tuple[str, str]
    series: Series
    closed: bool
    fields: dict[str, Any]
    phases: str = PHASES
    equivalent_ohms: complex | None = None
    windings_assumed: bool = False


def lines(model: Model, buses: Buses, draft: Draft) -> Iterator[Branch]:
    """Each line, in pieces if it has cuts or clamps."""
    for item, name in names(model.of(*LINES)).items():
        if not (places := buses.places(item, 2)):
            continue
        pieces, phases = list(_pieces(model, buses, item, places)), shared_phases(item, places)
        for number, (start, end, share) in enumerate(pieces, 1):
            yield Branch(
                item,
                f"line:{name}:{number}" if len(pieces) > 1 else f"line:{name}",
                (start.bus, end.bus),
                _series(model, item, (draft.kv[start.bus], draft.kv[end.bus]), share),
                start.live and end.live,
                {},
                phases,
            )


def shared_phases(item: Item, places: Sequence[Place]) -> str:
    """The phases of a line or switch, which one of its terminals may state for both."""
    stated = {place.phases for place in places if "phases" in place.terminal.facts}
    if len(stated) > 1:
        raise item.error(f"its terminals have the phases {' and '.join(sorted(stated))}; make them the same")
    return stated.pop() if stated else PHASES


def add_branch(draft: Draft, branch: Branch) -> None:
    """Add a line, a switch or a transformer, on the phases that it has."""
    series, fields = branch.series, {"closed": branch.closed, **branch.fields}
    is_line = branch.item.kind in LINES
    if branch.phases != PHASES:
        if is_line and not series.zero_ohms:
            times = ZERO_SEQUENCE_LOW_VOLTAGE if draft.kv[branch.ends[0]] <= LOW_VOLTAGE_KV else ZERO_SEQUENCE
            fields["wiring"] = _on_phases(replace(series, zero_ohms=times * series.ohms), branch.phases)
        else:
            fields["wiring"] = _on_phases(series, branch.phases)
    if is_line:
        draft.add_line(branch.name, branch.ends, series, **fields)
    else:
        draft.add_branch(branch.name, branch.ends, series, branch.equivalent_ohms, **fields)


def _on_phases(series: Series, phases: str) -> Wiring:
    whole, kept = series.wiring(), np.ix_(*[[PHASES.index(each) for each in phases]] * 2)
    keys = ("impedance_ohm", "ratio", "from_shunt_siemens", "to_shunt_siemens")
    parts = {key: np.array(matrix)[kept].tolist() for key in keys if (matrix := getattr(whole, key))}
    return replace(whole, from_phases=phases, to_phases=phases, **parts)


def zero_sequence(item: Item, real: str = "r0", imaginary: str = "x0") -> complex:
    """An impedance that is stated whole, or else zero."""
    return item.pair(real, imaginary, None) if item.has(real) or item.has(imaginary) else 0j


def _series(model: Model, item: Item, kv: tuple[float, float], share: float) -> Series:
    ohms = item.pair("r", "x", None)
    if item.kind == "EquivalentBranch":
        for key, own in (("r21", ohms.real), ("x21", ohms.imag)):
            if not np.isclose(item.number(key, own), own, rtol=1e-6, atol=0):
                raise item.error(f"{key} makes it differ by direction, which is not read; drop that", key)
        # It may stand for transformers too, and so joins voltages per unit.
        scale = (kv[0] / (base_kv(model, item) or kv[0])) ** 2
        return Series(ohms * scale, zero_sequence(item, "zeroR12", "zeroX12") * scale)
    charging = item.pair("gch", "bch")
    # Exports without data for short circuits write zeros.
    half = Siemens(share * charging / 2, share * (item.pair("g0ch", "b0ch") or charging) / 2)
    # A conductor joins volts, whatever the nominal voltages of its ends.
    ratio = kv[0] / kv[1]
    return Series(share * ohms * ratio**2, share * zero_sequence(item) * ratio**2, ratio, (half, half))


def _pieces(
    model: Model, buses: Buses, line: Item, ends: Sequence[Place]
) -> Iterator[tuple[Place, Place, float]]:
    """The stretches between its cuts and clamps, each with its share of the length."""
    start, covered, serves = ends[0], 0.0, buses.in_service(line)
    on_it = [each for each in model.referring("ACLineSegment", line) if each.kind in ("Cut", "Clamp")]
    for each in sorted(filter(buses.in_service, on_it), key=lambda item: item.number("lengthFromTerminal1")):
        share = each.number("lengthFromTerminal1") / line.positive("length")
        if not 0 <= share <= 1:
            raise each.error(f'lengthFromTerminal1 lies outside "{line.name}"', "lengthFromTerminal1")
        if not (places := buses.places(each, 1 + (each.kind == "Cut"))):
            raise each.error("it is on a line, but on no node; give each of its terminals one")
        if each.kind == "Cut" or places[0].live:
            yield start, places[0]._replace(live=serves), share - covered
            start, covered = places[-1]._replace(live=serves), share
    yield start, ends[1], 1 - covered
