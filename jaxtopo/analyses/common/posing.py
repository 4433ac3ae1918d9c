"""From what was read to the study that a search works on."""

from collections.abc import Sequence
from itertools import compress
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.analyses.common.copies import without_copies
from jaxtopo.analyses.common.loads import choose_loads
from jaxtopo.analyses.common.scope import Scope, find_scope
from jaxtopo.constants import CONSTANTS, Constants
from jaxtopo.costs import Cost, Objective, pinned_by, scalar_of
from jaxtopo.grid import Grid, Line
from jaxtopo.io.meters import LoadData, MeterData
from jaxtopo.likelihoods.field.series import Series, series_of
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings, as_measured
from jaxtopo.priors import default_probabilities
from jaxtopo.support.arrays import checked, to_jax

Topology: TypeAlias = Literal["auto", "radial", "meshed"]


class PartOf(Cost):
    """A cost of all lines as one of a few. The others are as `elsewhere` has them, and -1 is none of them."""

    cost: Objective
    elsewhere: Float[Array, " all_lines"]
    lines: Int[Array, " lines"]

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        whole = self.elsewhere.at[self.lines].set(b, mode="drop", wrap_negative_indices=False)
        return scalar_of(self.cost, whole, role="prior")


class Study(NamedTuple):
    """A grid whose lines all have their `prior`, with its loads, its meters and their readings."""

    grid: Grid
    loads: LoadSpectrum
    readings: Readings
    meters: tuple[Meter, ...]
    topology: Topology = "auto"
    prior: Objective | None = None
    constants: Constants = CONSTANTS

    def within(self, start: int, end: int | None = None) -> "Study":
        """With only these rows of the readings."""
        parts = self.readings.with_gaps(), self.readings.p_kw, self.readings.q_kvar
        voltage, p_kw, q_kvar = (None if one is None else np.asarray(one)[start:end] for one in parts)
        return self._replace(readings=as_measured(np.asarray(voltage), p_kw, q_kvar))

    def series(self) -> Series:
        """The readings made whole. The least step of any meter is taken for their resolution."""
        steps = np.abs(np.diff(np.asarray(self.readings.with_gaps()), axis=0))
        resolution = steps.min(where=steps > 1e-9, initial=1e-2)
        return series_of(self.readings, np.array(resolution / np.sqrt(12)), self.constants)

    @property
    def metered(self) -> Bool[np.ndarray, " meters"]:
        """The meters that have two voltages or more."""
        return np.asarray(np.asarray(self.readings.observed).sum(axis=0) >= 2)


def beliefs(
    lines: Sequence[Line], live: int, prior: Objective | None, *, switches_only: bool
) -> Float[np.ndarray, " lines"]:
    """Each line's own prior probability of being closed, with the pins of `prior` on the first `live`."""
    believed = default_probabilities(lines, line=1.0 if switches_only else 0.9 if prior is None else 0.5)
    lower, upper = (
        np.asarray(checked("a bound of the prior", bound, (), (live,))) for bound in pinned_by(prior)
    )
    believed[:live] = np.where(lower > 0, 1, np.where(upper < 1, 0, believed[:live]))
    return believed


def study_of(
    whole: Grid,
    believed: Float[np.ndarray, " lines"],
    data: MeterData,
    history: LoadData | None,
    topology: Topology,
    prior: Objective | None = None,
) -> tuple[Scope, Study, list[str]]:
    """The part of the grid that these readings speak about, the study of it, and notes on its loads."""
    data, copies = without_copies(whole, data)
    read = [meter.bus for meter in compress(data.meters, np.isfinite(data.voltage_pu).sum(axis=0) >= 2)]
    scope = find_scope(whole, believed, np.isin(whole.bus_names, read))
    if prior is not None:
        elsewhere = 1.0 * (whole.recorded & (believed > 0))
        prior = PartOf(prior, to_jax(elsewhere), to_jax(np.flatnonzero(scope.lines)))
    spectrum, notes = choose_loads(scope, whole, data, history)
    kept = scope.buses[[whole.bus_index(meter.bus) for meter in data.meters]]
    p_kw, q_kvar = (None if power is None else power[:, kept] for power in (data.p_kw, data.q_kvar))
    window, meters = as_measured(data.voltage_pu[:, kept], p_kw, q_kvar), tuple(compress(data.meters, kept))
    return scope, Study(scope.grid, spectrum, window, meters, topology, prior), [*notes, *copies]
