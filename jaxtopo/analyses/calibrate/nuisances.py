"""All that moves the readings besides the lines' lengths, and first guesses at its size."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csc_array, eye_array, hstack

from jaxtopo.analyses.calibrate.flow import Flow, sensitivities
from jaxtopo.analyses.calibrate.loads import Loads
from jaxtopo.analyses.calibrate.regression import Prior, Size
from jaxtopo.grid import Grid, Supply

# Per unit of voltage.
_SOURCE, _IMBALANCE = Size(5e-4, 0.05), Size(1e-4, 0.005)
_REGULATOR, _TRANSFORMER = Size(1e-3, 0.05), Size(0.0, 0.025)
# As shares of a load's or a capacitor's size.
_OWN_LOAD, _SHARED_LOAD, _REACTIVE, _CAPACITOR = (
    Size(0.1, 0.2),
    Size(0.03, 0.2),
    Size(0.05, 0.1),
    Size(0.01, 0.3),
)
_METERED = Size(0.05, 0.03)
# Metered power is as doubtful as if this share of it had been filled in.
_LEAST_MISSING = 0.01


class Nuisances(NamedTuple):
    """Drifts, which have a value at each time, and coefficients, each of which scales a known series.

    Attributes:
        inputs: Those of the flow without either.
        drifts: What each drift adds to the inputs. Those of kind 0 are errors of the metered power.
        kind: Which of `sizes` it has.
        sizes: First guesses.
        notch: The step in which each drift moves if it is a regulator's tap, and else zero.
        on_inputs: What each coefficient adds to the inputs, for a unit of its series.
        on_readings: What it adds to the readings directly.
        series: Its series.
        priors: Those of the coefficients.
        of_tap: Which coefficients make a tap follow the load, by the drift of that tap.
    """

    inputs: Float[np.ndarray, "times x"]
    drifts: csc_array
    kind: Int[np.ndarray, " drifts"]
    sizes: list[Size]
    notch: Float[np.ndarray, " drifts"]
    on_inputs: csc_array
    on_readings: csc_array
    series: Float[np.ndarray, "times coefficients"]
    priors: list[Prior]
    of_tap: csc_array


def nuisances_of(grid: Grid, flow: Flow, loads: Loads, read: Int[np.ndarray, " meters"]) -> Nuisances:
    """The nuisances of a flow whose meters are these among those that `loads` counts."""
    sources, phases = flow.network.source_phasor.shape
    held = np.repeat([(bus.supply or Supply()).voltage_pu for bus in grid.buses if bus.source], phases)
    steady = np.tile(np.append(held, np.zeros(len(flow.tap_line))), (len(loads.kw), 1))
    inputs = np.hstack([loads.kw, loads.kvar, steady])
    identity = eye_array(inputs.shape[1], format="csc")
    kw, kvar, source, taps = (identity[:, part] for part in flow.slices(inputs.shape[1]))

    first, second = np.cumsum([len(loads.meter), loads.unmetered.shape[1]])
    p, q = loads.kw[:, :first], loads.kvar[:, :first]
    size = np.sqrt(np.mean(p**2 + q**2, axis=0)) + 1e-9
    doubt, guessed = size * np.sqrt(_LEAST_MISSING + loads.missing), np.flatnonzero(~loads.reactive)
    others = csc_array(kw[:, first:second] * loads.unmetered[0] + kvar[:, first:second] * loads.unmetered[1])
    regulators = {name for name, _ in grid.tap_changers} | {
        line.name for line in grid.lines if line.regulator
    }
    moving = np.isin(np.array(grid.line_names)[flow.tap_line], list(regulators))
    drifts = [
        (hstack([kw[:, :first] * doubt, kvar[:, :first] * doubt]), _METERED),
        (source @ np.kron(np.eye(sources), np.ones((phases, 1))), _SOURCE),
        (source @ np.ones((sources * phases, int(sources > 1))), _SOURCE),
        (source @ np.kron(np.eye(sources), np.eye(phases, phases * (phases > 1)) - 1 / phases), _IMBALANCE),
        *((taps[:, flow.tap_line == line], _REGULATOR) for line in np.unique(flow.tap_line[moving])),
        (taps[:, ~moving], _TRANSFORMER),
        (others, _OWN_LOAD),
        (others.sum(axis=1)[:, None], _SHARED_LOAD),
        (kvar[:, first:second] * loads.unmetered[0], _REACTIVE),
        (kvar[:, guessed] * size[guessed], _REACTIVE),
        (kvar[:, second:] * loads.capacitor_kvar, _CAPACITOR),
    ]

    # Loads without a meter rise and fall with the others, and kvar with kW. Left to the drifts, which are
    # taken as independent of the metered loads, those parts would count as impedance.
    served = np.flatnonzero(np.isin(loads.meter, read))
    service = -eye_array(len(read), format="csc")[:, np.searchsorted(read, loads.meter[served])]
    # So does a tap, with the load behind it, until its moves have been counted.
    behind = (
        sensitivities(flow, np.ones(grid.n_lines), inputs.mean(axis=0))[0] @ taps[:, moving]
    ).T @ -service
    carried = np.hstack([part[:, served] @ behind.T for part in (p, q)])
    carried = (carried - carried.mean(axis=0)) / np.tile(np.abs(behind) @ size[served] + 1e-9, 2)
    follows = hstack([taps[:, moving]] * 2)
    on_inputs, on_readings = hstack([others, kvar[:, guessed], follows]), hstack([service, service])
    series = [np.tile(loads.profile[:, None], second - first), p[:, guessed], carried]
    patterns = hstack([csc_array(pattern) for pattern, _ in drifts], format="csc")
    notch = (taps @ (moving * flow.tap_step)) @ patterns
    scaling = hstack([on_inputs, csc_array((inputs.shape[1], on_readings.shape[1]))], format="csc")
    return Nuisances(
        inputs,
        patterns,
        np.repeat(np.arange(len(drifts)), [pattern.shape[1] for pattern, _ in drifts]),
        [size for _, size in drifts],
        notch,
        scaling,
        hstack([csc_array((len(read), on_inputs.shape[1])), on_readings], format="csc"),
        np.hstack([*series, (p / size)[:, served], (q / size)[:, served]]),
        [
            Prior(second - first, spread=0.4, weight=4, together=1),
            Prior(len(guessed), spread=0.15, weight=4, together=1),
            Prior(follows.shape[1], spread=0.02, weight=1e3),
            # A service line's drop at its meter's usual load, by kW and by kvar. Many records have them all.
            Prior(len(served), spread=0.002, weight=0.001, together=4),
            Prior(len(served), spread=0.001, weight=0.001, together=4),
        ],
        csc_array(scaling.T @ patterns * (notch > 0)),
    )
