"""One column for the phases of a meter where the grid has none, and for a meter and its replacement."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.io.meters.channels import Channel, grouped
from jaxtopo.io.meters.quantities import POWERS

# Enough meters for the median of how the grid moved while one replaced another.
_WITNESSES = 100


def average_phases(channels: list[Channel], grid: Grid, notes: list[str]) -> list[Channel]:
    """A channel of no phase for each meter, with the mean of its voltages and the sum of its powers."""
    witnesses = _witnesses(channels)
    merged, buses = [], dict[str, None]()
    for owner, group in grouped(channels, lambda channel: channel.owner).items():
        whole = replace(group[0], name=owner.name if group[1:] else group[0].name, phase="", values={})
        if voltages := [channel.voltage for channel in group if "voltage" in channel.values]:
            whole.values["voltage"] = _mean(voltages, witnesses)
        if len(voltages) > 1:
            buses[grid.bus_names[owner.bus]] = None
        for kind in POWERS:
            if powers := [channel.values[kind] for channel in group if kind in channel.values]:
                whole.values[kind] = sum(powers[1:], powers[0])
        merged.append(whole)
    if buses:
        notes.append(f"Averaged the several meters or phases at bus {some(buses)}.")
    return merged


def join_replaced(channels: list[Channel], notes: list[str]) -> list[Channel]:
    """The channels, with those on one bus and phase that never report together joined under the last name."""
    witnesses = _witnesses(channels)
    joined = [channel for channel in channels if "voltage" not in channel.values]
    metered = (channel for channel in channels if "voltage" in channel.values)
    pairs = []
    for group in grouped(metered, lambda channel: (channel.owner.bus, channel.phase)).values():
        for *earlier, last in _successions(group) if group[1:] else [group]:
            if earlier:
                pairs.append(f'"{earlier[0].name}" to "{last.name}"')
                last.values["voltage"] = _mean([one.voltage for one in (*earlier, last)], witnesses)
            for kind, values in (entry for one in earlier for entry in one.values.items()):
                later = last.values.get(kind, values)
                last.values[kind] = np.where(np.isnan(later), values, later)
            joined.append(last)
    if pairs:
        more = f", and {len(pairs) - 1:,} more" if pairs[1:] else ""
        notes.append(f"Joined meters on one bus and phase that never report together: {pairs[0]}{more}.")
    return joined


def _successions(channels: list[Channel]) -> list[list[Channel]]:
    """Each channel, in the order of their first readings, follows the first others that it never overlaps."""
    reporting = np.array([~np.isnan(channel.voltage) for channel in channels])
    if reporting.all(axis=0).any():
        return [[channel] for channel in channels]
    successions: list[list[Channel]] = []
    taken = np.zeros_like(reporting)
    for index in np.argsort(reporting.argmax(axis=1), kind="stable"):
        free = int((taken[: len(successions) + 1] & reporting[index]).any(axis=1).argmin())
        if free == len(successions):
            successions.append([])
        successions[free].append(channels[index])
        taken[free] |= reporting[index]
    return successions


def _witnesses(channels: list[Channel]) -> list[Float[np.ndarray, " times"]]:
    voltages = [channel.voltage for channel in channels if "voltage" in channel.values]
    return voltages[:: len(voltages) // _WITNESSES + 1]


def _mean(meters: list[np.ndarray], others: list[np.ndarray]) -> Float[np.ndarray, " times"]:
    """The mean of `meters`, with no step where one of them has a gap.

    Across a gap, a meter's difference from its fellows is interpolated. Meters that never report at the
    same time, as when one replaces another, are joined by how far the meters in `others` moved meanwhile.
    """
    waiting = sorted(meters, key=lambda values: np.isnan(values).sum())
    mean, count = waiting.pop(0), 1
    every = np.arange(len(mean))
    while waiting:
        overlaps = [np.flatnonzero(~np.isnan(values - mean)) for values in waiting]
        best = int(np.argmax([len(times) for times in overlaps]))
        values, both = waiting.pop(best), overlaps[best]
        offset = np.interp(every, both, (values - mean)[both]) if len(both) else _offset(mean, values, others)
        count += 1
        mean = np.where(np.isnan(mean), values - offset, mean) + offset / count
    return mean


def _offset(
    first: Float[np.ndarray, " times"], second: Float[np.ndarray, " times"], others: list[np.ndarray]
) -> float:
    times = np.flatnonzero(~np.isnan(first) | ~np.isnan(second))
    in_first = ~np.isnan(first[times])
    handovers = np.flatnonzero(in_first[1:] != in_first[:-1])
    at = handovers[np.diff(times)[handovers].argmin()]
    a, b = times[[at, at + 1] if in_first[at] else [at + 1, at]]
    moves = [move for values in others if not np.isnan(move := values[b] - values[a])]
    return float(second[b] - first[a] - (np.median(moves) if moves else 0))
