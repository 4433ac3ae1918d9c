"""The evidence of voltages with metered power: Gauss-Newton through the AC power flow."""

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.analyses.calibrate.evidence import MOST_UNKNOWNS, RATED_SPREAD, SPREAD, SPREAD_WEIGHT, Evidence
from jaxtopo.analyses.calibrate.flow import flow_of, sensitivities, solve
from jaxtopo.analyses.calibrate.loads import Loads, place_of
from jaxtopo.analyses.calibrate.nuisances import Nuisances, nuisances_of
from jaxtopo.analyses.calibrate.regression import Prior, Regression, Terms
from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.io.meters import MeterData
from jaxtopo.measurements.bands import band_of, cosine_transform
from jaxtopo.measurements.gaps import interpolate
from jaxtopo.support.text import counted

FEWEST_READINGS = 0.25
"""A meter's voltages are used if it has this share of them."""

_FEWEST_STEPS, _MOST_STEPS = 6, 20
# The longest step of a logarithm, and the step, in its standard deviations, at which the fit ends.
_LONGEST_STEP, _SETTLED = 0.7, 0.1
# The parts of a line's effect that are smaller than this share of it, or than this voltage, are left out.
_LEAST_PART, _LEAST_EFFECT = 3e-3, 1e-8
_MOST_FEATURES = 6000
# A healthy meter's slow residual is within this share of its drop's swing, and this many times its noise.
_MODEL_ERROR, _NOISE_ALLOWED = 0.1, 1.5
# Few coefficients may exceed their variance by this much in all.
_CHANCE = 40.0


def from_powers(
    grid: Grid, phases: int, data: MeterData, loads: Loads, free: Bool[np.ndarray, " lines"]
) -> Evidence:
    """The evidence on a grid whose lines are all closed. Those that are not `free` are held tightly."""
    read = np.flatnonzero(np.isfinite(data.voltage_pu).mean(axis=0) >= FEWEST_READINGS)
    voltage, meters = data.voltage_pu[:, read], [data.meters[index] for index in read]
    flow = flow_of(grid, phases, loads.places, [place_of(grid, meter) for meter in meters])
    nuisances, count = nuisances_of(grid, flow, loads, read), grid.n_lines
    _require_room(count + nuisances.series.shape[1], MOST_UNKNOWNS, grid, len(read))
    # Among the coefficients, the free lines come first.
    order = np.argsort(~free, kind="stable")
    place = np.argsort(order)
    priors = [Prior(int(free.sum()), SPREAD, SPREAD_WEIGHT), Prior(int((~free).sum()), RATED_SPREAD, 1e9)]
    observed = np.isfinite(voltage)
    regression = Regression(observed, [*priors, *nuisances.priors], nuisances.sizes, nuisances.kind)

    coefficients = np.zeros(count + nuisances.series.shape[1])
    drifts = np.zeros((len(voltage), len(nuisances.kind)))
    of_voltage = abs(nuisances.drifts[: 2 * len(loads.places)]).sum(axis=0) == 0
    for step in range(_MOST_STEPS):
        factors, scaled = np.exp(coefficients[place]), nuisances.series * coefficients[count:]
        inputs = nuisances.inputs + scaled @ nuisances.on_inputs.T + drifts @ nuisances.drifts.T
        solved = solve(flow, factors, inputs)
        if solved.converged.mean() < 0.9:
            raise InputError(
                f"the power flow has no solution at {counted((~solved.converged).sum(), 'time')} of "
                f"{len(inputs):,}; check the units of the powers and impedances, and the topology"
            )
        by_input, by_drop = sensitivities(flow, factors, inputs[solved.converged].mean(axis=0))
        gain, series, line = _line_features(by_drop, solved.drops)
        terms = Terms(
            np.hstack([gain, by_input @ nuisances.on_inputs + nuisances.on_readings]),
            np.hstack([series, nuisances.series]),
            np.append(place[line], np.arange(count, len(coefficients))),
            by_input @ nuisances.drifts,
        )
        _require_room(len(terms.owner), _MOST_FEATURES, grid, len(read))
        usable = observed & solved.converged[:, None]
        residual = np.where(usable, voltage - solved.readings - scaled @ nuisances.on_readings.T, 0)
        if not step:
            common = (residual.sum(axis=1) / np.maximum(usable.sum(axis=1), 1))[:, None]
            residual = common + interpolate(residual - common, usable)
            regression.start(terms, residual)
        y = residual + terms.explained(coefficients) + drifts @ terms.directions.T
        if 0 < step < _FEWEST_STEPS - 1:
            nuisances, terms, y = _count_taps(regression, nuisances, terms, y, coefficients)
        precision = np.repeat(regression.spreads[:2], [prior.length for prior in priors]) ** -2
        fitted = regression.fit(terms, y)
        change = fitted.coefficients - coefficients
        change[:count] = change[:count].clip(-_LONGEST_STEP, _LONGEST_STEP)
        # Drifts of load stay out of the flow. They are fitted to the readings' noise, so drops that held
        # them would seem to explain it, and the lines would grow without end.
        coefficients, drifts = coefficients + change, fitted.drifts * of_voltage
        moved = np.max(np.abs(change[:count]) / np.sqrt(fitted.covariance.diagonal()[:count]))
        if step + 1 >= _FEWEST_STEPS and moved < _SETTLED:
            break

    temperature = max(regression.dispersion(terms, y, fitted, count), 1)
    whole = np.linalg.inv(fitted.covariance[:count, :count])
    information, score = whole - np.diag(precision), whole @ fitted.coefficients[:count]
    # Errors of the metered power are what a fault is most like, so they count as unexplained.
    rest = (
        y - terms.explained(fitted.coefficients) - (fitted.drifts * (nuisances.kind > 0)) @ terms.directions.T
    )
    misfit = np.zeros(grid.n_buses)
    buses = [grid.bus_index(meter.bus) for meter in meters]
    np.maximum.at(misfit, buses, _misfit(rest * usable, series @ gain.T))
    np.maximum.at(misfit, buses, regression.crossings(terms, y, fitted))
    notes = _notes(data, loads, temperature)
    if moved > 1:
        notes.insert(
            0, f"The fit had not settled after {_MOST_STEPS} steps, so the intervals are too narrow."
        )
    return Evidence(
        information[np.ix_(place, place)] / temperature, score[place] / temperature, misfit, notes
    )


def _count_taps(
    regression: Regression,
    nuisances: Nuisances,
    terms: Terms,
    y: Float[np.ndarray, "times meters"],
    coefficients: Float[np.ndarray, " n"],
) -> tuple[Nuisances, Terms, Float[np.ndarray, "times meters"]]:
    """The same, with the moves of each tap among the known inputs if they stand out."""
    lines = np.ones(len(coefficients) - nuisances.series.shape[1])
    rest = y - terms.explained(coefficients * np.append(lines, nuisances.of_tap.sum(axis=1) == 0))
    jumps, counted = regression.jumps(terms, rest, nuisances.notch)
    needed = nuisances.of_tap @ counted == 0
    return (
        nuisances._replace(
            inputs=nuisances.inputs + jumps @ nuisances.drifts.T, series=nuisances.series * needed
        ),
        terms._replace(series=terms.series * np.append(lines, needed)[terms.owner]),
        y - jumps @ terms.directions.T,
    )


def _line_features(
    by_drop: Float[np.ndarray, "meters lines parts"], drops: Float[np.ndarray, "times lines parts"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each line's effect on the readings, by_drop · drops, as its few singular vectors, and their lines.

    The drops are those of each time, but their effect is that at the mean load. That errs by a few percent
    of a derivative, which costs as little precision and adds no bias, since the residuals are exact.
    """
    basis, upper = np.linalg.qr(by_drop.swapaxes(0, 1))
    series = upper @ drops.transpose(1, 2, 0)
    power, turn = np.linalg.eigh(series @ series.mT / len(drops))
    line, part = np.nonzero(power > np.maximum(_LEAST_PART**2 * power[:, -1:], _LEAST_EFFECT**2))
    return (basis @ turn)[line, :, part].T, (turn.mT @ series)[line, part].T, line


def _misfit(
    residual: Float[np.ndarray, "times meters"], drop: Float[np.ndarray, "times meters"]
) -> Float[np.ndarray, " meters"]:
    """Each meter's slow residual over what is allowed. Noise is fast, and a wrong path follows the load."""
    band, power = band_of(len(residual)), cosine_transform(residual) ** 2
    slow = band > min(2, band.max() - 1)
    noise = power[band == 1].mean(axis=0) * (_NOISE_ALLOWED**2 + _CHANCE / slow.sum())
    swing = np.mean(cosine_transform(drop)[slow] ** 2, axis=0)
    return np.asarray(np.sqrt(power[slow].mean(axis=0) / (noise + _MODEL_ERROR**2 * swing + 1e-10)))


def _require_room(size: int, most: int, grid: Grid, meters: int) -> None:
    if size > most:
        raise InputError(
            f"{counted(grid.n_lines, 'line')} with {counted(meters, 'meter')} are too many to calibrate at "
            f"once, by a factor of {size / most:.1f}; take one feeder, or one transformer's grid, at a time"
        )


def _notes(data: MeterData, loads: Loads, temperature: float) -> list[str]:
    notes, metered = [], len(loads.meter)
    if rest := loads.places[metered : metered + loads.unmetered.shape[1]]:
        buses = some(dict.fromkeys(bus for bus, _ in rest))
        notes.append(f"Loads without metered power are estimated along with the lines, at bus {buses}.")
    if guessed := [data.meters[index].name for index in loads.meter[~loads.reactive]]:
        notes.append(f"Meters without kvar have their power factor estimated: {some(guessed)}.")
    if temperature > 2:
        notes.append(
            f"Fast and slow changes disagree on the lines, so the readings count for 1/{temperature:.1f}."
            " Clocks may be off, or voltages and powers may cover different intervals."
        )
    return notes
