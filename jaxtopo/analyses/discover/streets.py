"""From an area's readings to the meters of each transformer, and to those that nothing can be told of."""

import re
from collections import Counter
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxtopo.analyses.common.clocks import on_one_clock
from jaxtopo.analyses.discover.blocks import own_steps
from jaxtopo.analyses.discover.groups import Known, find_groups
from jaxtopo.analyses.discover.steps import plain_steps, whole_lags
from jaxtopo.constants import CONSTANTS, TreeConstants
from jaxtopo.errors import InputError, some
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.meters import MeterData
from jaxtopo.io.meters.roster import Entry, Roster
from jaxtopo.measurements.readings import Readings, as_measured
from jaxtopo.support.arrays import summed_by
from jaxtopo.support.text import counted

FEWEST_CHANGES = 24
"""A meter whose voltage changes less often is not placed."""

MOST_AT_ONCE = 10_000
"""The channels that are grouped together. Memory grows as their square."""

_NOMINAL_VOLTS = 230.0
_CHANNEL = re.compile(r"(?i)(.+)[._\- ](?:(?:ph(?:ase)?_?|[vu])?([abc])|(?:[vu]_?l?|l)([123]))")


class Street(NamedTuple):
    """The channels of one transformer.

    Attributes:
        name: The transformer's in the records, if any.
        phase: As the groups have it, with its `probability`.
        whole: The probability that no other meters belong here.
    """

    name: str
    meters: tuple[str, ...]
    readings: Readings
    base_volts: float
    known: Known
    phase: Int[np.ndarray, " meters"]
    probability: Float[np.ndarray, " meters"]
    whole: float


def find_streets(data: MeterData, roster: Roster, constants: TreeConstants, notes: list[str]) -> list[Street]:
    """Meters that are in none of them are named in `notes`, with the reason."""
    changes = (np.abs(np.diff(pd.DataFrame(data.voltage_pu).ffill().to_numpy(), axis=0)) > 0).sum(axis=0)
    usable = changes >= FEWEST_CHANGES
    if idle := [meter.name for meter in compress(data.meters, ~usable)]:
        notes.append(
            f"Nothing can be told of {counted(len(idle), 'meter')} whose voltage changes fewer than "
            f"{FEWEST_CHANGES} times: {some(idle)}. That takes a longer period, or finer readings."
        )
    if usable.sum() > MOST_AT_ONCE:
        raise InputError(
            f"{usable.sum():,} channels are more than the {MOST_AT_ONCE:,} that can be grouped at once; "
            'part them by a column "network" in the meter table'
        )
    if not (meters := list(compress(data.meters, usable))):
        return []
    parts = [None if one is None else one[:, usable] for one in (data.p_kw, data.q_kvar)]
    readings = as_measured(data.voltage_pu[:, usable], *parts)
    readings, told = on_one_clock(readings, meters, CONSTANTS, whole_lags(data.voltage_pu[:, usable]))
    notes += told
    base, names = _base_volts(np.array(data.bases)[usable], notes), [meter.name for meter in meters]
    voltage, parts = (
        np.asarray(readings.with_gaps()),
        [None if one is None else np.asarray(one) for one in (readings.p_kw, readings.q_kvar)],
    )
    steps, entries = own_steps(*plain_steps(readings, base)), [roster.entries[meter.bus] for meter in meters]
    known = _known(entries, names, [meter.phase for meter in meters], notes)
    amperes = _amperes(steps.amperes, known.site, constants)
    groups, streets, alone = find_groups(steps, known, amperes, constants), [], list[str]()
    for number, whole in enumerate(groups.whole.tolist()):
        own = groups.transformer == number
        name = max(entry.transformer for entry in compress(entries, own))
        if not name and not np.ptp(known.site[own]):
            alone += compress(names, own)
            continue
        window = as_measured(voltage[:, own], *(None if one is None else one[:, own] for one in parts))
        found = groups.phase[own], groups.probability[own], whole
        streets.append(Street(name, tuple(compress(names, own)), window, base, known.of(own), *found))
    if alone:
        notes.append(
            f"Nothing can be told of {counted(len(alone), 'meter')} whose voltage shares nothing with any "
            f"other's, beyond what all share: {some(alone)}."
        )
    return streets


def _amperes(
    metered: Float[np.ndarray, "times meters"],
    site: Int[np.ndarray, " meters"],
    constants: TreeConstants,
) -> Float[np.ndarray, " meters"]:
    """The usual step of each channel's current, without what a meter draws on all its phases alike."""
    channels = np.bincount(site)[site]
    alike = summed_by(metered.T, site, site.max() + 1)[site].T / channels * (channels > 1)
    return np.where(
        metered.any(axis=0), (metered - alike).std(axis=0).clip(0.1), constants.load_amperes / channels
    )


def _base_volts(bases: Float[np.ndarray, " meters"], notes: list[str]) -> float:
    """That of most meters. A small one is in kV."""
    if (base := float(np.quantile(bases, 0.5, method="lower"))) == 1:
        notes.append(
            f"The voltages are per unit, and one is taken to be {_NOMINAL_VOLTS:g} V. Ohms go as its square."
        )
        return _NOMINAL_VOLTS
    return 1000 * base if base < 50 else base


def _known(entries: list[Entry], names: list[str], phases: list[str], notes: list[str]) -> Known:
    """A pair of phases goes by its first."""
    site, seen = [], Counter[str]()
    for entry in entries:
        site.append((entry.name, seen[entry.name] // len(PHASES)))
        seen[entry.name] += 1
    tied = _namesakes(names, np.array([seen[entry.name] == 1 for entry in entries]), phases)
    if tied:
        notes.append(f"Took names such as {some(names[one] for one in tied[0])} as the phases of one meter.")
    for first, *others in tied:
        for other in others:
            site[other] = site[first]
    stated = pd.factorize(np.array([entry.transformer or None for entry in entries], dtype=object))[0]
    phase = np.array([PHASES.index(one[0]) if 0 < len(one) < len(PHASES) else -1 for one in phases])
    return Known(
        pd.factorize(pd.Series(site))[0], stated, phase, np.array([entry.position for entry in entries])
    )


def _namesakes(names: list[str], single: Bool[np.ndarray, " meters"], phases: list[str]) -> list[list[int]]:
    """Threes such as `m1_a`, `m1_b` and `m1_c`, unless two are recorded on one phase."""
    by_stem: dict[str, list[int]] = {}
    for index in np.flatnonzero(single).tolist():
        if match := _CHANNEL.fullmatch(names[index]):
            by_stem.setdefault(match[1], []).append(index)
    threes = (own for own in by_stem.values() if len(own) == len(PHASES))
    return [
        own
        for own in threes
        if max(Counter(filter(None, (phases[one] for one in own))).values(), default=1) == 1
    ]
