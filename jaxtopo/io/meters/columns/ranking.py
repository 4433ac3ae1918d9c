"""Which to use of one meter's quantities of one kind, where several say the same thing."""

from collections.abc import Sequence

from jaxtopo.io.meters.columns.quantities import Quantity


def to_use(found: Sequence[Quantity]) -> list[Quantity]:
    """Those that together tell the meter's voltages, or its net power, once and in the best way."""
    inward = _best([one for one in found if one.flow != "export"])
    exports = [one for one in found if one.flow == "export"]
    if inward:
        alike = [one for one in exports if one.energy == inward[0].energy]
        # A power beside counted energies is a net one, even if it does not say so.
        is_gross = inward[0].energy or inward[0].flow == "import"
        exports = [] if inward[0].flow == "net" else alike or exports * is_gross
    return inward + _best(exports)


def _best(found: Sequence[Quantity]) -> list[Quantity]:
    """The best way in which the whole meter is told; failing that, the best way for each of its parts."""
    ranked = sorted(found, key=_rank)
    # What has strange words may be anything, so it completes nothing.
    ranked = [one for one in ranked if _rank(one)[0] == _rank(ranked[0])[0]]
    for rank in dict.fromkeys(map(_rank, ranked)):
        way = _without_overlap([one for one in ranked if _rank(one) == rank])
        if way[0].kind == "voltage" or _is_whole(way):
            return way
    parts: dict[tuple[str, str], Quantity] = {}
    for one in ranked:
        parts.setdefault((one.phase, one.tariff), one)
    return _without_overlap(list(parts.values()))


def _rank(one: Quantity) -> tuple[bool, ...]:
    if one.kind == "voltage":
        return not one.named, bool(one.strange), len(one.phase) == 2
    flows = one.flow != "net", one.flow != "import"
    return bool(one.strange), not (one.unit or one.usual), one.energy, one.register, *flows


def _is_whole(powers: Sequence[Quantity]) -> bool:
    return len({one.phase for one in powers}) >= 3 or not any(map(_is_of_phase, powers))


def _is_of_phase(one: Quantity) -> bool:
    return 0 < len(one.phase) < 3


def _without_overlap(group: Sequence[Quantity]) -> list[Quantity]:
    """Its phases if it has them all, and otherwise its total."""
    group = [one for one in group if not one.tariff] or group
    phases = [one for one in group if _is_of_phase(one)]
    if phases and len({one.phase for one in phases}) >= (2 if phases[0].kind == "voltage" else 3):
        return phases
    return [one for one in group if one not in phases] or phases
