"""The likelihoods of real readings, as users build them."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtopo.constants import CONSTANTS, SMOOTH
from jaxtopo.costs import Cost
from jaxtopo.errors import some
from jaxtopo.grid import Grid
from jaxtopo.likelihoods.field.customers import Layout, layout_of
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.likelihoods.field.problem import Problem, pack, rung
from jaxtopo.likelihoods.field.series import Series, series_of
from jaxtopo.likelihoods.field.sparse import Sparse
from jaxtopo.likelihoods.gaussian import LOG_2PI
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import Readings
from jaxtopo.physics.response import line_impedances, linked
from jaxtopo.solvers.quasi_newton import implicit, quasi_newton
from jaxtopo.support.arrays import checked, namespace, padded, require, summed_by, to_jax
from jaxtopo.support.programs import stored

# In one phase the elimination is the quicker beyond this rung.
_DENSE_IN_ONE_PHASE = 32


class BandedLikelihood(Cost):
    """What the two forms share, which is all but the number of loops that they allow.

    Attributes:
        parameters: The sizes of the loads and the errors.
        impedance_pu: Each line's r and x in the single-phase equivalent. In three phases they scale the
            real and the imaginary part of its matrix.
        problem: The arrays, without those two; `posed` has them all. This and the rest are internal.
        sparse: The elimination of the same grid and customers, which `problem` may not use.
        alike: Weights below one, which are highest for the lines whose ends read most alike.
    """

    parameters: Parameters
    impedance_pu: Float[Array, "2 lines"]
    problem: Problem
    sparse: Sparse
    recorded_pu: Float[Array, "2 lines"]
    loops: Float[Array, "loops lines"]
    recorded: Bool[Array, " lines"]
    alike: Float[Array, " lines"]
    n_buses: int = eqx.field(static=True)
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

        layout, series = layout_of(grid, loads, meters), series_of(readings, noise, CONSTANTS)
        size = rung(layout)
        size = size if layout.network.phases > 1 or size == _DENSE_IN_ONE_PHASE else None
        self.problem = pack(layout, series, size, max_loops=grid.n_loops * self._meshed)
        customers = jax.tree.map(lambda part: padded(part, self.problem.meters), layout.customers)
        self.sparse = jax.tree.map(to_jax, Sparse.of(layout.network, customers))
        self.parameters, self.impedance_pu = self.problem.parameters, line_impedances(grid, impedance_pu)
        known = grid.impedance_pu, grid.graph.loops.T, grid.recorded, _alike(grid, layout, series)
        self.recorded_pu, self.loops, self.recorded, self.alike = jax.tree.map(to_jax, known)
        self.n_buses = grid.n_buses

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return _value(self, checked("b", b, self.recorded.shape))

    def fit(self, b: ArrayLike, *, steps: int = 1000) -> Self:
        """The same likelihood with the sizes of its loads and errors fitted, taking `b` for the topology.

        Its derivatives are those of the optimum, and NaN if `steps` are too few to reach that.
        """
        return self.at(_fitted(self.posed(), checked("b", b, self.recorded.shape), to_jax(np.array(steps))))

    def at(self, point: Float[Array, " parameters"]) -> Self:
        """The same at other parameters, given as `Parameters.vector` gives them."""
        parameters = jax.tree.map(to_jax, self.parameters.like(namespace(point).asarray(point)))
        return eqx.tree_at(lambda old: old.parameters, self, parameters)

    def posed(self) -> Problem:
        """The problem at these parameters and impedances."""
        xp = namespace(self.impedance_pu, self.recorded_pu)
        scale = padded(xp.divide(self.impedance_pu, self.recorded_pu) - 1, len(self.problem.kind), 1) + 1
        return eqx.tree_at(
            lambda old: (old.parameters, old.scale), self.problem, (self.parameters, to_jax(scale))
        )

    def by_bus(self, values: Float[Array, " customers"]) -> Float[Array, " buses"]:
        """The largest at each bus, or zero."""
        return jnp.zeros(self.n_buses).at[self.problem.bus].max(values)


class FieldLikelihood(BandedLikelihood):
    """The negative log-density of real readings, by frequency band, for any `b`: meshed or fractional too.

    It allows for meter noise, rounding and fixed errors, service lines, skewed clocks, wrong line lengths,
    moving sources and taps, correlated loads, unloaded and unmetered buses, gaps, and metered power.
    docs/posterior.md states the model. Call `fit(b)` on a plausible topology first: the sizes of all these
    start from a rough guess. On large grids its time is linear in the buses, and quadratic in the loops.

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


def _alike(grid: Grid, layout: Layout, series: Series) -> Float[Array, " lines"]:
    xp, bus = namespace(series), layout.network.bus[layout.customers.bus[: len(series.metered)]]
    steps = xp.diff(series.voltage[-256:], axis=0).T
    meters, total = (summed_by(part, bus, grid.n_buses) for part in (1.0 * series.metered, steps))
    start, end = (total / xp.maximum(meters, 1)[:, None])[grid.ends.T]
    apart = xp.sum((start - end) ** 2, axis=1)
    # Meters on different phases read unlike however near they are.
    known = (meters[grid.ends.T] > 0).all(axis=0) & (layout.network.phases == 1)
    typical = xp.sum(known * apart) / xp.maximum(known.sum(), 1) + 1e-30
    return to_jax(-xp.where(known, apart, xp.where(grid.recorded, 0, typical)))


@stored
def _value(likelihood: BandedLikelihood, b: Float[Array, " lines"]) -> Float[Array, ""]:
    if likelihood._meshed:
        # A relaxation may weaken lines on no loop too, which every topology closes.
        strength = jnp.where((likelihood.loops != 0).any(axis=0), 1, linked(b))
        weakened = likelihood.impedance_pu / strength[None]
        likelihood = eqx.tree_at(lambda old: old.impedance_pu, likelihood, weakened)
    window = likelihood.problem.window
    return likelihood.posed().likelihood()(b) + 0.5 * LOG_2PI * window.counts.sum() * window.metered.sum()


@stored
def _fitted(problem: Problem, b: Float[Array, " lines"], steps: Array) -> Float[Array, " parameters"]:
    held, at = jax.lax.stop_gradient((problem, b))
    found = quasi_newton(held.by_parameters(at), held.start, held.curvature(), steps=steps, tolerance=SMOOTH)
    return implicit(problem.by_parameters(b), found)
