"""The best load statistics at hand: a history, metered power, nominal loads, or nothing."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxtopo.analyses.common.scope import Scope
from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.io.meters import LoadData, MeterData
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.support.arrays import to_jax


def choose_loads(
    scope: Scope, whole: Grid, meters: MeterData, history: LoadData | None
) -> tuple[LoadSpectrum, list[str]]:
    """The spectrum of the loads in `scope`, which is part of `whole`, and notes on what it assumes."""
    grid = scope.grid
    nominal = LoadSpectrum.from_grid(grid)
    if history is None or np.isnan(history.p_kw).all():
        p_kw, q_kvar = meters.bus_powers(whole)
        history = None if p_kw is None else LoadData(p_kw, q_kvar, meters.step_minutes, ())
    known = np.zeros(grid.n_buses, dtype=bool)
    if history is not None:
        known = (np.isfinite(history.p_kw[:, scope.buses]).sum(axis=0) >= 2) & ~grid.source
    if history is None or not known.any():
        basis = "the grid's nominal loads" if grid.bus_values("load_kw").any() else "equal loads at all buses"
        note = f"With no history of loads, {basis} are assumed, and their size is fitted to the readings."
        return _blend(nominal, nominal, known, scope), [note]

    notes = []
    stride = 1
    if history.step_minutes and meters.step_minutes:
        stride = max(1, min(round(meters.step_minutes / history.step_minutes), len(history.p_kw) // 2))
    p = _filled(history.p_kw[::stride, scope.buses]) * known
    mean_p, mean_q = np.asarray(nominal.mean)
    q = p * np.clip(np.divide(mean_q, mean_p, out=np.full(grid.n_buses, 0.3), where=mean_p > 0), -1, 1)
    if history.q_kvar is None:
        notes.append("The loads have no kvar, so each bus is given its nominal power factor.")
    else:
        given = history.q_kvar[::stride, scope.buses]
        q = np.where(np.isfinite(given).any(axis=0), _filled(given) * known, q)
    if absent := [
        grid.bus_names[i] for i in np.flatnonzero(~known & ~grid.source & (grid.bus_values("load_kw") != 0))
    ]:
        notes.append(f"Buses with no load data are given their nominal load: {some(absent)}.")
    measured = LoadSpectrum.from_history(p, q, samples=len(meters.times) - 1)
    return _blend(measured, nominal.with_bands(len(measured.own)), known, scope), notes


def _filled(values: Float[np.ndarray, "times buses"]) -> Float[np.ndarray, "times buses"]:
    if np.isfinite(values).all():
        return values
    return np.asarray(pd.DataFrame(values).interpolate(limit_direction="both").fillna(0))


def _blend(measured: LoadSpectrum, nominal: LoadSpectrum, known: np.ndarray, scope: Scope) -> LoadSpectrum:
    """`measured` where it is `known`, and elsewhere `nominal` at the level that the known buses show."""
    own, guess = np.asarray(measured.own), np.asarray(nominal.own)
    ours, theirs = own[:, 0, known].sum(axis=1), guess[:, 0, known].sum(axis=1)
    level = np.divide(ours, theirs, out=np.ones_like(ours), where=(ours > 0) & (theirs > 0))
    # Where the grid states no loads at all, a history that omits a bus says that it has none.
    guessed = ~known & (not known.any() or scope.grid.bus_values("load_kw").any())
    lit = ~scope.dark
    return LoadSpectrum(
        to_jax(np.where(guessed, nominal.mean, measured.mean) * lit),
        to_jax(np.where(guessed, level[:, None, None] * guess, own) * lit),
        to_jax(np.asarray(measured.shared) * lit),
    )
