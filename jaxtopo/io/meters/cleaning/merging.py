"""One column for the phases of a meter where the grid has none, and for a meter and its replacement."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.io.meters.cleaning.successions import latest, successions, total_power
from jaxtopo.io.meters.columns.vocabulary import POWERS, Kind
from jaxtopo.io.meters.names.channels import Channel, grouped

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
                whole.values[kind] = total_power(powers)
        merged.append(whole)
    if buses:
        notes.append(f"Averaged the several meters or phases at bus {some(buses)}.")
    return merged


def join_replaced(channels: list[Channel], notes: list[str]) -> list[Channel]:
    """The channels, with those that follow one another on a bus and phase joined under the last name."""
    witnesses = _witnesses(channels)
    joined, pairs = [], []
    # Those that have only powers follow each other too.
    for (*_, kind), group in grouped(channels, lambda one: (one.owner.bus, one.phase, _lead(one))).items():
        for order in successions([one.values[kind] for one in group]):
            *earlier, last = chain = [group[i] for i in order]
            if earlier:
                pairs.append(f'"{earlier[0].name}" to "{last.name}"')
                for own in dict.fromkeys(own for one in chain for own in one.values):
                    parts = [one.values[own] for one in chain if own in one.values]
                    last.values[own] = _mean(parts, witnesses) if own == "voltage" else latest(parts)
            joined.append(last)
    if pairs:
        more = f", and {len(pairs) - 1:,} more" if pairs[1:] else ""
        notes.append(f"Joined meters on one bus and phase that report in turn: {pairs[0]}{more}.")
    return joined


def _lead(channel: Channel) -> Kind:
    return next(kind for kind in ("voltage", *POWERS) if kind in channel.values)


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
