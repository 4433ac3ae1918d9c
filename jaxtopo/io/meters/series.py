"""Which series a table holds: what its headers and the labels of its rows say together."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import InputError, some, unknown_name
from jaxtopo.io.meters.columns.layout import NOUNS, Field
from jaxtopo.io.meters.columns.quantities import Quantity
from jaxtopo.io.meters.columns.ranking import to_use
from jaxtopo.io.meters.columns.vocabulary import Kind
from jaxtopo.io.meters.rows import Rows
from jaxtopo.io.meters.tags import Label, Tag
from jaxtopo.io.phases import read_phases


@dataclass(eq=False)
class Series:
    """One quantity of one meter or phase, in the table's own words.

    Attributes:
        tag: Its name.
        phase: As it is spelled.
        label: What notes call it.
        quantity: Its kind, its unit and the rest.
        column: Where it stands in the table.
        factors: For each label of its rows, what turns their numbers into its unit.
        values: Once it is on an axis.
        per_step: How many of its readings were averaged in each step.
        is_wide: Whether its column is its own. A second column that says the same is then another meter.
        dead: Whether it is a voltage that reads zero at the end.
    """

    tag: Tag
    phase: str
    label: str
    quantity: Quantity
    column: int
    factors: dict[int, float]
    values: Float[np.ndarray, " times"]
    per_step: int = 1
    is_wide: bool = False
    dead: bool = False

    @property
    def unit(self) -> str | None:
        """The name of its stated unit."""
        return self.quantity.unit.name if self.quantity.unit else None


def find_series(rows: Rows, kinds: tuple[Kind, ...], channel: str | None, notes: list[str]) -> list[Series]:
    """The series of `kinds`, without values. `channel` names those that hold the first kind."""
    layout, found = rows.layout, dict[tuple[object, ...], Series]()
    labels = _with_channel(rows, channel, kinds[0]) if channel and layout.channels else rows.labels
    unused: dict[str, None] = {}
    for field in layout.fields:
        meanings = _meanings(rows, field, labels, kinds[0])
        for code, (label, meaning) in enumerate(zip(labels, meanings, strict=True)):
            tag, phase = (
                label.tag if layout.labels else Tag(field.name, field.name),
                meaning.phase or label.phase,
            )
            if meaning.kind not in kinds:
                unused[" ".join(filter(None, label.channels)) or layout.headers[field.column]] = None
                continue
            title = " ".join(filter(None, [*dict.fromkeys(tag), phase]))
            title = title if layout.labels else layout.headers[field.column]
            one = Series(tag, phase, title, meaning, field.column, {}, np.zeros(0), is_wide=not layout.labels)
            # A logger may change from W to kW as the value grows.
            scaled = meaning.unit is not None and meaning.unit.name != "pu"
            one = found.setdefault((tag, phase, field.column, replace(meaning, unit=None), scaled), one)
            one.factors[code] = (
                meaning.unit.size / one.quantity.unit.size if meaning.unit and one.quantity.unit else 1
            )
    if layout.channels and not any(one.quantity.kind == kinds[0] for one in found.values()):
        held = {" ".join(filter(None, label.channels)): None for label in labels}
        cure = "export them too, or give --voltage-channel" if kinds[0] == "voltage" else "export them too"
        raise InputError(
            f"{rows.name}, column {some(layout.headers[i] for i in layout.channels)}: there are no "
            f"{NOUNS[kinds[0]]} among {some(held)}; {cure}"
        )
    if unused:
        notes.append(f"Did not use the rows of {some(unused)}.")
    _settle_numbers(list(found.values()))
    return list(found.values())


def without_repeats(series: list[Series], headers: tuple[str, ...], notes: list[str]) -> list[Series]:
    """Without those that tell again what another tells, as a meter's total does beside its phases."""
    groups: dict[tuple[Tag, object], list[Series]] = defaultdict(list)
    for one in series:
        if not np.isnan(one.values).all():
            groups[one.tag, one.quantity.kind].append(one)
    repeats = [one for group in groups.values() if group[1:] for one in _repeats(group)]
    if repeats:
        notes.append(
            f"Did not use column {some(dict.fromkeys(headers[one.column] for one in repeats))} where other "
            f"values of the same meter say as much, as for {some([repeats[0].label])}."
        )
    filled = {one.column for group in groups.values() for one in group}
    blank = [one for one in series if not one.is_wide and one.column not in filled]
    if blank:
        notes.append(f"Column {some(dict.fromkeys(headers[one.column] for one in blank))} has no values.")
    dropped = {*repeats, *blank}
    return [one for one in series if one not in dropped]


def _repeats(group: list[Series]) -> list[Series]:
    """Of one meter's series of one kind, those that add nothing."""
    # Exports fill the columns that a meter does not have with zeros.
    idle = {one for one in group if not np.nan_to_num(one.values).any()}
    chosen = to_use([one.quantity for one in group])
    if all(one in idle for one in group if one.quantity in chosen and one.quantity.flow != "export"):
        live = [one.quantity for one in group if one not in idle and not one.quantity.strange]
        chosen = to_use(live) if any(one.flow != "export" for one in live) else chosen
    columns: dict[tuple[str, ...], int] = {}
    repeats = []
    for one in sorted(group, key=idle.__contains__):
        part = one.phase, one.quantity.flow, one.quantity.tariff
        if one.quantity not in chosen or (
            not one.is_wide and columns.setdefault(part, one.column) != one.column
        ):
            repeats.append(one)
    return repeats


def _settle_numbers(series: list[Series]) -> None:
    """The 1 of `Energy (1)` is a phase only where the meter's other columns bear that out.

    Otherwise it counts tariffs or inputs, which are summed. Both directions always go the same way.
    """
    by_tag: dict[Tag, list[Series]] = defaultdict(list)
    for one in series:
        by_tag[one.tag].append(one)
    phases = read_phases(one.phase for one in series)
    for group in by_tag.values():
        voltages = [one for one in group if one.quantity.kind == "voltage" and one.phase]
        powers = [one for one in group if one.quantity.kind != "voltage" and one.quantity.numbered]
        numbers, metered = ({phases[one.phase] for one in some_of} for some_of in (powers, voltages))
        if any(not one.quantity.flow for one in powers):
            are_phases = not voltages or numbers in (metered, set("abc"))
        else:
            are_phases = numbers == metered and all(one.quantity.numbered for one in voltages)
        for one in () if are_phases else powers:
            one.label = one.label if one.is_wide else one.label.removesuffix(f" {one.phase}")
            one.quantity, one.phase = replace(one.quantity, phase="", tariff=one.phase), ""


def _with_channel(rows: Rows, channel: str, kind: Kind) -> list[Label]:
    texts = dict.fromkeys(text for label in rows.labels for text in label.channels)
    wanted = [channel] if channel in texts else [part.strip() for part in channel.split(",")]
    if absent := [text for text in wanted if text not in texts]:
        raise InputError(f"{rows.name}: {unknown_name('--voltage-channel', absent[0], texts)}")
    labels = []
    for label in rows.labels:
        said = label.quantity(kind)
        if places := [n for n, text in enumerate(wanted, 1) if text in label.channels]:
            unit = said.unit if said.kind == kind else None
            said = Quantity(kind, unit, said.phase or str(places[0]) * bool(wanted[1:]), named=True)
        elif said.kind in (None, kind):
            said = Quantity("other")
        labels.append(label._replace(said=(said,)))
    return labels


def _meanings(rows: Rows, field: Field, labels: list[Label], default: Kind) -> list[Quantity]:
    """What `field` holds in the rows of each label."""
    said = [label.quantity(field.quantity.kind) for label in labels]
    for code in range(len(labels)):
        if unit := rows.units.get((field.column, code)):
            said[code] = Quantity(unit.kind, unit, energy=unit.energy) | said[code]
    by_tag: dict[Tag, list[int]] = defaultdict(list)
    for code, label in enumerate(labels):
        by_tag[label.tag].append(code)
    header, meanings = field.quantity, [Quantity("other")] * len(labels)
    for tag, codes in by_tag.items():
        # Under a header that says what it holds, a channel that never agrees is about another column.
        fitting = [code for code in codes if said[code].kind == header.kind]
        fitting = fitting or [code for code in codes if said[code].kind is None] or codes
        if header.kind:
            for code in fitting:
                meanings[code] = said[code] | header if said[code].kind in (None, header.kind) else header
            continue
        # Beside channels that say what they hold, one that does not holds something else.
        is_told = any(said[code].kind in NOUNS for code in codes)
        unclear = {labels[code].channels for code in codes if not said[code].kind and not said[code].phase}
        if len(unclear) > 1 and not is_told:
            raise _several_kinds(rows, tag, unclear, default)
        for code in codes:
            meanings[code] = said[code] | header | Quantity("other" if is_told else default)
    return meanings


def _several_kinds(rows: Rows, tag: Tag, kinds: set[tuple[str, ...]], default: Kind) -> InputError:
    cure = "give --voltage-channel" if default == "voltage" else 'add a column "unit", or keep only one'
    return InputError(
        f"{rows.name}, column {some(rows.layout.headers[i] for i in rows.layout.channels)}: the values of "
        f'"{tag.bus}" are of several kinds, {some(sorted(map(" ".join, kinds)))}; {cure}'
    )
