"""The likelihoods of real readings, as users build them."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.likelihoods.field import customers
from jaxtopo.likelihoods.field.circuit import circuit_of
from jaxtopo.likelihoods.field.demand import demand_of
from jaxtopo.likelihoods.field.fit import Memory, Plan, fit_parameters
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.likelihoods.field.window import window_of
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings
from jaxtopo.physics.response import line_impedances, linked
from jaxtopo.support.arrays import checked, namespace, padded_size, require
from jaxtopo.support.programs import stored


class BandedLikelihood(FieldModel):
    """What the two forms share, which is all but the number of loops that they allow."""

    _meshed: ClassVar[bool]

    def __init__(
        self,
        grid: Grid,
        load_spectrum: LoadSpectrum | None,
        readings: Readings,
        *,
        noise_pu: ArrayLike = 0.0,
        impedance_pu: ArrayLike | None = None,
        meters: Sequence[Meter] | None = None,
        _movable: bool = False,
    ) -> None:
        if meters is None:
            readings.require_grid(grid)
        else:
            checked("voltage_pu (a column for each meter)", readings.voltage_pu, (None, len(meters)))
        require(readings.observed, lambda seen: seen.sum(axis=0).max() >= 2, "no bus has two readings")
        _warn_of_still_meters(grid, readings, meters)
        loads = LoadSpectrum.from_grid(grid) if load_spectrum is None else load_spectrum
        checked("the load spectrum's mean", loads.mean, (2, grid.n_buses))
        noise = checked("noise_pu", noise_pu, (), readings.voltage_pu.shape[1:])

        self.circuit = circuit_of(grid, customers.phases_for(grid, meters))
        self.customers = (
            customers.one_for_each_bus(grid)
            if meters is None
            else customers.from_meters(
                grid, meters, loaded_buses(loads), _powered(readings), movable=_movable
            )
        )
        # Inside a trace the length is fixed already, and padding would only cost time.
        samples = padded_size(readings.samples) if namespace(readings) is np else readings.samples
        self.window = window_of(readings, loads, noise, self.customers, samples + 1)
        self.demand = demand_of(self.circuit, self.customers, self.window, loads)
        self.impedance_pu = line_impedances(grid, impedance_pu)
        self.parameters = Parameters.initial(
            len(self.window.counts),
            len(self.customers.bus),
            len(self.customers.outlet_bus),
            grid.n_lines,
            self.circuit.n_sources,
        )
        self.max_loops = grid.n_loops if self._meshed else 0
        self.angles = self.circuit.phases > 1 and customers.angles_matter(grid, self.circuit, self.customers)

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return _value(self, checked("b", b, (self.circuit.n_lines,)))

    def fit(self, b: ArrayLike, *, steps: int = 40) -> Self:
        """The same likelihood with the sizes of its loads and errors fitted, taking `b` for the topology."""
        return self.with_parameters(_fitted(self, checked("b", b, (self.circuit.n_lines,)), int(steps)))


class FieldLikelihood(BandedLikelihood):
    """The negative log-density of real readings, by frequency band, for any `b`: meshed or fractional too.

    It allows for meter noise, rounding and fixed errors, service lines, skewed clocks, wrong line lengths,
    moving sources and taps, correlated loads, unloaded and unmetered buses, gaps, and metered power.
    docs/posterior.md states the model. Call `fit(b)` on a plausible topology first: the sizes of all these
    start from a rough guess. Its time is linear in the buses, and quadratic in the grid's loops.

    Args:
        grid: The candidate lines.
        load_spectrum: The loads' moments; None for `LoadSpectrum.from_grid`.
        readings: Voltages, with NaN for none, and any metered power.
        noise_pu: A known floor on the standard deviation of the noise, for all meters or for each.
        impedance_pu: Resistances and reactances in place of `grid.impedance_pu`, to differentiate by.
        meters: Where each column of `readings` was taken. With them, a grid that has phases is modelled in
            three. Without, the columns are the buses of the single-phase equivalent.
    """

    _meshed = True

    if TYPE_CHECKING:  # Type checkers would otherwise make a new constructor from the fields.
        __init__ = BandedLikelihood.__init__


class RadialFieldLikelihood(BandedLikelihood):
    """`FieldLikelihood` for radial topologies, with the same arguments and values, in O(buses · samples).

    It reads `b` as its heaviest tree, so it suits a search and not a relaxation. Its derivatives by `b`
    hold for the closed lines that lie on a loop, and are zero for the others.
    """

    _meshed = False

    if TYPE_CHECKING:
        __init__ = BandedLikelihood.__init__


def loaded_buses(loads: LoadSpectrum) -> Bool[np.ndarray, " buses"]:
    """The buses that have a load of their own; under a trace, all that may have one."""
    if namespace(loads) is not np:
        return np.ones(loads.mean.shape[-1], dtype=bool)
    return np.asarray(np.asarray(loads.mean).any(axis=0) | np.asarray(loads.own).any(axis=(0, 1)))


def _warn_of_still_meters(grid: Grid, readings: Readings, meters: Sequence[Meter] | None) -> None:
    """Columns that hold one value, while others all but never repeat one, are no rounded readings."""
    if meters is not None or namespace(readings) is not np or not np.asarray(readings.observed).all():
        return
    repeats = (np.diff(np.asarray(readings.voltage_pu), axis=0) == 0).mean(axis=0)
    if (still := (repeats == 1) & ~grid.source).any() and repeats.min() < 0.25 and readings.samples >= 8:
        warnings.warn(
            f"the readings of bus {some(np.array(grid.bus_names)[still])} never change. If there is "
            "no meter, give NaN; other readings keep their gaps through map() or with_gaps()",
            stacklevel=4,
        )


def _powered(readings: Readings) -> np.ndarray:
    if readings.p_kw is None or namespace(readings.p_kw) is not np:
        return np.full(readings.voltage_pu.shape[1], readings.p_kw is not None)
    return np.asarray(np.isfinite(np.asarray(readings.p_kw)).mean(axis=0) > 0.5)


@stored
def _value(likelihood: BandedLikelihood, b: Float[Array, " lines"]) -> Float[Array, ""]:
    if likelihood._meshed:
        # A relaxation may weaken lines on no loop too, which every topology closes.
        strength = jnp.where(likelihood.circuit.looped, 1, linked(b))
        weakened = likelihood.impedance_pu / strength[None]
        likelihood = eqx.tree_at(lambda old: old.impedance_pu, likelihood, weakened)
    return likelihood.on_topologies()(b)


@stored
def _fitted(likelihood: BandedLikelihood, b: Float[Array, " lines"], steps: int) -> Parameters:
    start = likelihood.parameters.vector()
    fit = fit_parameters(likelihood, b, start, Plan(steps), Memory.blank(len(start)), steps)
    return likelihood.at(fit.point).parameters
