"""Baselines that also say where the meters hang. That part is NumPy, and cannot be traced."""

import dataclasses

import numpy as np

from jaxtopo.case import Case, Estimate
from jaxtopo.grid.wiring import CONNECTIONS
from jaxtopo.inference.baselines.distances import distances, hops, steps_of
from jaxtopo.inference.baselines.lines import records, tree_estimate
from jaxtopo.inference.baselines.odds import Places, likeliest
from jaxtopo.inference.baselines.tuned import TUNED, Tuned
from jaxtopo.measurements.meter import places_of

_NEIGHBOURLY = 2
"""In lines."""


def vote(case: Case) -> Estimate:
    """A meter has the recorded phase of the others whose steps correlate best. Lines are as recorded."""
    tuned, lines = TUNED["vote"], records(case)
    return _with_meters(lines, voted_places(case, tuned), tuned) if case.check_meters else lines


def regression(case: Case) -> Estimate:
    """`variance_tree` on what each pair's kW leave of their difference. A meter joins the most alike one."""
    tuned = TUNED["regression"]
    lines = tree_estimate(case, tuned, with_kw=True)
    return _with_meters(lines, regressed_places(case, tuned), tuned) if case.check_meters else lines


def voted_places(case: Case, tuned: Tuned) -> Places:
    """Each connection at the recorded bus, with its share of the votes, and whether it is recorded."""
    voltage, seen = map(np.asarray, steps_of(case, tuned.meter_lag, with_kw=False)[:2])
    voltage = voltage - tuned.less_mean * seen * (voltage.sum(axis=1) / seen.sum(axis=1).clip(1))[:, None]
    size = np.sqrt((voltage**2).T @ seen) + 1e-30
    alike, (bus, phase) = voltage.T @ voltage / (size * size.T), places_of(case.grid, case.columns).T
    kinds, metered = np.array([*map(len, CONNECTIONS), 0]), np.asarray(seen.any(axis=0))
    eligible = (kinds[phase][:, None] == kinds[phase]) | (phase < 0)[:, None]
    eligible &= metered & (phase >= 0) & ~np.eye(len(bus), dtype=bool)
    voters = np.argsort(np.where(eligible, -alike, np.inf))[:, : tuned.voters]
    # The most alike voter counts most.
    weights = np.take_along_axis(eligible, voters, 1) / np.sqrt(1 + np.arange(voters.shape[1]))
    options = np.arange(len(CONNECTIONS))
    shares = (weights[..., None] * (phase[voters][..., None] == options)).sum(axis=1)
    shares /= shares.sum(axis=1, keepdims=True).clip(1e-9)
    # A bus with one phase may be on a lateral that is on another.
    recorded = phase[:, None] == options
    possible = ((kinds[phase][:, None] == kinds[options]) | (shares > 0)) & metered[:, None]
    place = np.stack(np.broadcast_arrays(bus[:, None], options), axis=2)
    return Places(place, np.stack([shares, recorded], axis=2), possible)


def regressed_places(case: Case, tuned: Tuned) -> Places:
    """The recorded place; the phase of the most alike meter; and its bus and phase.

    The last two gain as that meter is more alike than the recorded neighbours on the same phase.
    """
    apart = np.array(distances(steps_of(case, tuned.meter_lag, with_kw=True))) + 1e-14
    np.fill_diagonal(apart, np.inf)
    own = places_of(case.grid, case.columns)
    other, judged = own[apart.argmin(axis=1)], np.isfinite(apart).any(axis=1)
    away = hops(case.grid, own[:, 0])[:, own[:, 0]]
    away[(own[:, None, 1] != own[:, 1]) | ~np.isfinite(apart)] = np.inf
    near = np.isfinite(away) & (away <= np.maximum(away.min(axis=1, keepdims=True), _NEIGHBOURLY))
    at_home = apart.min(axis=1, where=near, initial=np.inf)
    gain = np.log(np.divide(at_home, apart.min(axis=1), out=np.ones(len(own)), where=near.any(axis=1)))
    values = np.zeros((len(own), 3, 4))
    values[:, 1, :2] = values[:, 2, 2:] = np.column_stack([np.ones(len(own)), gain])
    place = np.stack([own, np.column_stack([own[:, 0], other[:, 1]]), other], axis=1)
    possible = np.column_stack([judged, other[:, 1] != own[:, 1], other[:, 0] != own[:, 0]]) & judged[:, None]
    return Places(place, values, possible)


def _with_meters(lines: Estimate, places: Places, tuned: Tuned) -> Estimate:
    place, probability = likeliest(places, tuned)
    found = {"meter_bus": place[:, 0], "meter_phase": place[:, 1], "meter_probability": probability}
    return dataclasses.replace(lines, **found)  # type: ignore[arg-type]
