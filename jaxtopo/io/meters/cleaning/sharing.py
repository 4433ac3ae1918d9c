"""Which meter each power belongs to. None is lost, and none is counted twice."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import some
from jaxtopo.io.meters.cleaning.successions import total_power
from jaxtopo.io.meters.columns.vocabulary import Kind
from jaxtopo.io.meters.names.channels import Channel, grouped

# A total that its parts match this closely differs from them only by rounding.
_ROUNDING = 0.01


def attach_powers(
    metered: list[Channel], powers: dict[Kind, list[Channel]]
) -> tuple[list[Channel], list[Channel]]:
    """Give each meter's powers to its channels.

    Returns:
        Those channels, with new ones for powers that have no voltage; and the powers of buses as a whole,
        which wait for `share_among_meters`.
    """
    by_owner, bus_totals = grouped(metered, lambda channel: channel.owner), []
    for kind, of_kind in powers.items():
        for power in sorted(of_kind, key=_is_total):
            channels, values = by_owner.setdefault(power.owner, []), power.values[kind]
            same = [channel for channel in channels if channel.stated == power.stated]
            whole = [channel for channel in channels if _is_total(channel) and "voltage" in channel.values]
            if same:
                same[0].values[kind] = values
            elif whole:
                earlier = 0 if _is_total(power) else whole[0].values.get(kind, 0)
                whole[0].values[kind] = earlier + values
            elif not power.owner.is_meter:
                bus_totals.append(power)
            elif _is_total(power):
                channels += _share(power, kind, channels, channels)
            else:
                channels.append(power)
    return [channel for channels in by_owner.values() for channel in channels], bus_totals


def share_among_meters(
    channels: list[Channel], bus_totals: list[Channel], by_phase: bool, notes: list[str]
) -> list[Channel]:
    """Share the power of a bus, or of a phase of it, among the meters there that have none of their own."""
    by_bus, shared = grouped(channels, lambda channel: channel.owner.bus), dict[str, None]()
    for total in _summed(bus_totals, by_phase):
        (kind,) = total.values
        on_bus = by_bus.setdefault(total.owner.bus, [])
        within = [one for one in on_bus if _is_total(total) or one.phase == total.phase]
        # Under another of the bus's names, a power is that of another part of it.
        parts = [one for one in within if one.owner.is_meter or one.owner == total.owner]
        if sum(kind not in one.values for one in within) > 1:
            shared[total.name] = None
        on_bus += _share(total, kind, within, parts)
    if shared:
        notes.append(f"Shared the power of bus {some(shared)} evenly among its meters or phases.")
    return [channel for on_bus in by_bus.values() for channel in on_bus]


def _summed(totals: list[Channel], by_phase: bool) -> list[Channel]:
    """One power of a kind for each phase of a bus, and then one for the bus; without phases, only that."""
    sums = []
    for group in grouped(totals, lambda one: (one.owner.bus, *one.values, by_phase and one.stated)).values():
        first, (kind,) = group[0], group[0].values
        covered = {one.owner for one in group if _is_total(one)}
        values = [one.values[kind] for one in group if _is_total(one) or one.owner not in covered]
        total = replace(first, values={kind: total_power(values)})
        sums.append(total if by_phase else replace(total, name=first.owner.name, stated="", phase=""))
    return sorted(sums, key=_is_total)


def _share(total: Channel, kind: Kind, channels: list[Channel], parts: list[Channel]) -> list[Channel]:
    """Share what `parts` leave of `total` among the channels that have none; or return it as a new one."""
    known = [one.values[kind] for one in parts if kind in one.values]
    rest: Float[np.ndarray, " times"] = total.values[kind] - (total_power(known) if known else 0)
    takers = [channel for channel in channels if kind not in channel.values]
    for channel in takers:
        channel.values[kind] = rest / len(takers)
    if takers or (known and np.nansum(np.abs(rest)) <= _ROUNDING * np.nansum(np.abs(total.values[kind]))):
        return []
    return [replace(total, values={kind: rest})]


def _is_total(channel: Channel) -> bool:
    return channel.stated in ("", "abc")
