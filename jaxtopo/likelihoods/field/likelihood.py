"""The likelihoods of real readings, as users build them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtopo.constants import CONSTANTS, SMOOTH
from jaxtopo.costs import Cost
from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid, GridArrays
from jaxtopo.likelihoods.field.customers import Layout, layout_of
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.likelihoods.field.problem import LADDER, Problem, pack, rung
from jaxtopo.likelihoods.field.series import Series, series_of
from jaxtopo.likelihoods.field.sparse import Sparse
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
        grid: The grid, as arrays.
        problem: The arrays, without the first two; `posed` has them all. This and the rest are internal.
        sparse: The elimination of the same grid and customers, which `problem` may not use. None in a stack.
        alike: Weights below one, which are highest for the lines whose ends read most alike.
    """

    parameters: Parameters
    impedance_pu: Float[Array, "2 lines"]
    grid: GridArrays
    problem: Problem
    sparse: Sparse
    alike: Float[Array, " lines"]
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
        size: int | None = None,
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
        loops = grid.n_loops * self._meshed
        self.problem = pack(layout, series, _size(layout, size), max_loops=loops, roomy=size is not None)
        customers = jax.tree.map(lambda part: padded(part, self.problem.meters), layout.customers)
        self.sparse = jax.tree.map(to_jax, Sparse.of(layout.network, customers))
        self.parameters, self.impedance_pu = self.problem.parameters, line_impedances(grid, impedance_pu)
        self.grid, self.alike = jax.tree.map(to_jax, (grid.arrays(), _alike(grid, layout, series)))

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return _value(self, checked("b", b, self.alike.shape))

    def parameter_cost(self) -> Float[Array, ""]:
        """The negative logarithm of the prior of `parameters`, less a constant."""
        return self.problem.prior(self.parameters.vector())

    def fit(self, b: ArrayLike, *, steps: int = 1000) -> Self:
        """The same likelihood with the sizes of its loads and errors fitted, taking `b` for the topology.

        Its derivatives are those of the optimum, and NaN if `steps` are too few to reach that.
        """
        return self.at(_fitted(self.posed(), checked("b", b, self.alike.shape), to_jax(np.array(steps))))

    def at(self, point: Float[Array, " parameters"]) -> Self:
        """The same at other parameters, given as `Parameters.vector` gives them."""
        parameters = jax.tree.map(to_jax, self.parameters.like(namespace(point).asarray(point)))
        return eqx.tree_at(lambda old: old.parameters, self, parameters)

    def posed(self) -> Problem:
        """The problem at these parameters and impedances."""
        xp, real = namespace(self.impedance_pu, self.grid), self.grid.real_lines
        own, recorded = (
            xp.where(xp.asarray(real)[None], ohms, 1) for ohms in (self.impedance_pu, self.grid.impedance_pu)
        )
        scale = padded(own / recorded - 1, len(self.problem.kind), 1) + 1
        return eqx.tree_at(
            lambda old: (old.parameters, old.scale), self.problem, (self.parameters, to_jax(scale))
        )

    def by_bus(self, values: Float[Array, " customers"]) -> Float[Array, " buses"]:
        """The largest at each bus, or zero."""
        return jnp.zeros(len(self.grid.source)).at[self.problem.bus].max(values)

    @staticmethod
    def stackable(several: Sequence["BandedLikelihood"]) -> list["BandedLikelihood"]:
        """The same likelihoods, which differ in shape only where zeros may pad them."""
        if (
            any(isinstance(one.problem.evaluator, Sparse) for one in several)
            or len({one.problem.meters for one in several}) > 1
        ):
            raise InputError(
                f"likelihoods stack only if they have one size; build each with the same size=, of {LADDER}"
            )
        loops = max(one.problem.max_loops for one in several)
        problems = (replace(one.problem, max_loops=loops, real=one.grid.real_lines) for one in several)
        found = [
            eqx.tree_at(lambda old: (old.problem, old.sparse), one, (problem, None))
            for one, problem in zip(several, problems, strict=True)
        ]
        shapes = [
            (jax.tree.structure(new), [*map(np.shape, jax.tree.leaves(replace(new.problem, real=None)))])
            for new in found
        ]
        if unlike := [index for index, own in enumerate(shapes) if own != shapes[0]]:
            raise InputError(
                f"likelihood {unlike[0]} cannot stack with the first. They need the same class, phases, "
                "metered powers and kind of load spectrum, and as many loops and sources, rounded up to eight"
            )
        return found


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
        size: The customers to pad to, for `stack`: 32, 64, 104, 152 or 208. By default the least that will
            do, or in one phase beyond 32 none.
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


def _size(layout: Layout, wanted: int | None) -> int | None:
    least = rung(layout)
    if wanted is None:
        return least if layout.network.phases > 1 or least == _DENSE_IN_ONE_PHASE else None
    if least is None:
        raise InputError(f"size= is for grids of up to {LADDER[-1]} customers, and this one is larger")
    if wanted not in (enough := LADDER[LADDER.index(least) :]):
        raise InputError(f"size must be one of {', '.join(map(str, enough))} for this grid, not {wanted}")
    return wanted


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
    # A source without a meter is taken to be still. Meters on different phases read unlike however near.
    known = ((meters > 0) | grid.source)[grid.ends.T].all(axis=0) & (layout.network.phases == 1)
    typical = xp.sum(known * apart) / xp.maximum(known.sum(), 1) + 1e-30
    return to_jax(-xp.where(known, apart, xp.where(grid.recorded, 0, typical)))


@stored
def _value(likelihood: BandedLikelihood, b: Float[Array, " lines"]) -> Float[Array, ""]:
    if likelihood._meshed:
        # A relaxation may weaken lines on no loop too, which every topology closes.
        strength = jnp.where((likelihood.grid.loops != 0).any(axis=0), 1, linked(b))
        weakened = likelihood.impedance_pu / strength[None]
        likelihood = eqx.tree_at(lambda old: old.impedance_pu, likelihood, weakened)
    return likelihood.posed().likelihood()(b) + likelihood.problem.window.normalization()


@stored
def _fitted(problem: Problem, b: Float[Array, " lines"], steps: Array) -> Float[Array, " parameters"]:
    held, at = jax.lax.stop_gradient((problem, b))
    found = quasi_newton(held.by_parameters(at), held.start, held.curvature(), steps=steps, tolerance=SMOOTH)
    return implicit(problem.by_parameters(b), found)
