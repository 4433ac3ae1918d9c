"""Whole runs: a topology, its loads, the power flow and the meters."""

import functools
import math
from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxtopo.case import Case
from jaxtopo.errors import InputError, unknown_name
from jaxtopo.grid import Grid
from jaxtopo.measurements.loads import LoadSpectrum, LoadStatistics
from jaxtopo.measurements.meter import Meter
from jaxtopo.measurements.readings import as_measured
from jaxtopo.physics.sampling import movable_lines
from jaxtopo.simulation.draws import normal, uniform
from jaxtopo.simulation.faults import BY_NAME, Fault
from jaxtopo.simulation.households import Households
from jaxtopo.simulation.injections import MAX_HOMES, MIN_HOMES, draw_loads
from jaxtopo.simulation.meters import Meters
from jaxtopo.simulation.sites import Buses, sites_of
from jaxtopo.simulation.topologies import OneOf, Sampler, uniform_topology
from jaxtopo.simulation.world import World
from jaxtopo.support.arrays import checked

_DRAWS = 6


class Run(NamedTuple):
    """A case with what lies behind it, which no estimator may see.

    Loads are in kW and kvar, stacked, and summed by bus. `length_factor` is each line's true impedance over
    its recorded one.
    """

    case: Case
    loads: Float[Array, "2 times buses"]
    history: Float[Array, "2 history buses"]
    length_factor: Float[Array, " lines"]


class Scenario(eqx.Module):
    """How runs are drawn. Homes live in groups of four to ten, and each group has a meter.

    Args:
        grid: The candidate lines.
        meters: A `Meters`, or the name of a preset: `"paper"`, `"noisy"`, `"field"` or `"installed"`.
        households: The pool of homes, by default `Households.synthetic`.
        period_minutes: The time between readings.
        extra_lines: How many more lines are closed than in a tree.
        pv_share: The share of homes with 5 kW of PV.
        metered_share: The share of those meters that are read, drawn anew for each run.
        switches_only: Whether only switches open, and not any line on a loop.
        topologies: In place of uniformly random ones: a JAX function from a key to a topology, or an array
            of shape (topologies, lines) whose rows are equally likely. If loops may be closed, also set
            `extra_lines`, which is what estimators are told.
        own_loads: Whether homes live only where the grid has load, and in proportion to it. Otherwise
            every bus but the sources gets some. In three phases they always do.
        phases: 1 for the single-phase equivalent, with a column of readings for each bus. 3 for the grid
            phase by phase, with regulators at work and a column for each of `case.meters`. By default 3 if
            the grid is unbalanced and the meters are `"installed"`.
        faults: What else is wrong, applied in this order: members of `jt.faults`, their names, or your own.
    """

    grid: Grid = eqx.field(static=True)
    meters: Meters = eqx.field(static=True)
    households: Households
    extra_lines: int = eqx.field(static=True)
    pv_share: float = eqx.field(static=True)
    metered_share: float = eqx.field(static=True)
    switches_only: bool = eqx.field(static=True)
    topologies: Sampler | None
    own_loads: bool = eqx.field(static=True)
    phases: int = eqx.field(static=True)
    faults: tuple[Fault, ...] = eqx.field(static=True)

    def __init__(
        self,
        grid: Grid,
        *,
        meters: Meters | str = "paper",
        households: Households | None = None,
        period_minutes: float = 5.0,
        extra_lines: int = 0,
        pv_share: float = 0.25,
        metered_share: float = 1.0,
        switches_only: bool = False,
        topologies: Sampler | ArrayLike | None = None,
        own_loads: bool = False,
        phases: int | None = None,
        faults: Iterable[Fault | str] = (),
    ) -> None:
        grid.closed_count(extra_lines)
        if not 0 <= pv_share <= 1:
            raise InputError(f"the share of homes with PV must lie between 0 and 1, not {pv_share}")
        if not 0 < metered_share <= 1:
            raise InputError(f"the metered share must be above 0 and at most 1, not {metered_share}")
        if phases not in (None, 1, 3):
            raise InputError(f"phases must be 1 or 3, not {phases}")
        if switches_only and topologies is not None:
            raise InputError("switches_only describes the random topologies; give it or topologies, not both")
        self.meters = Meters.preset(meters) if isinstance(meters, str) else meters
        self.phases = int(phases or (3 if self.meters.by_phase and grid.unbalanced else 1))
        self.grid = grid.single_phase() if self.phases == 1 else grid
        self.own_loads = bool(own_loads) or self.phases == 3
        if self.own_loads and not self._sites.nominal_kw.any():
            raise InputError("the homes are to live at the grid's own loads, but it has no load_kw")
        if self.meters.nominal_loads and grid.bus_values("load_kw").sum() <= 0:
            raise InputError("these meters scale the homes to the grid's nominal load, but it has no load_kw")
        with jax.ensure_compile_time_eval():
            self.households = (households or Households.synthetic(period_minutes)).every(period_minutes)
        self.faults = tuple(map(_fault, [faults] if isinstance(faults, Fault | str) else faults))
        _records(self.grid, self.faults)
        self.extra_lines = extra_lines
        self.pv_share = pv_share
        self.metered_share = metered_share
        self.switches_only = switches_only
        self.topologies = (
            topologies if topologies is None or callable(topologies) else OneOf(grid, topologies, extra_lines)
        )

    @property
    def _sites(self) -> Buses:
        return sites_of(self.grid, self.phases)

    @property
    def records(self) -> Grid:
        """The grid that estimators are told: without the lines that a fault leaves out."""
        return _records(self.grid, self.faults)

    @property
    def columns(self) -> tuple[Meter, ...]:
        """Where the records say that each column of the readings is taken."""
        return self._sites.columns

    def case(self, key: PRNGKeyArray, samples: int, *, topology: ArrayLike | None = None) -> Case:
        """One run of `samples` + 1 readings, at a random time of day, on a random or a given topology."""
        return self.run(key, samples, topology=topology).case

    def run(self, key: PRNGKeyArray, samples: int, *, topology: ArrayLike | None = None) -> Run:
        """The same as `case`, with the loads behind its readings and behind its moments."""
        if samples < 1:
            raise InputError(f"samples must be at least 1, not {samples}")
        grid, sites, times = self.grid, self._sites, samples + 1
        keys = iter(jax.random.split(key, _DRAWS))
        # Stored sweeps depend on that split, so whatever else is drawn has a key beside it.
        for_lengths, for_roofs, for_terminals = jax.random.split(jax.random.fold_in(key, _DRAWS), 3)
        truth = self._topology(next(keys), topology)

        size, moment, luck = uniform(next(keys), sites.bus.shape, (), sites.bus.shape)
        lived_in = sites.nominal_kw > 0 if self.own_loads else ~grid.source
        homes = (MIN_HOMES + size * (MAX_HOMES + 1 - MIN_HOMES)).astype(int) * lived_in
        draws = jax.random.split(next(keys), 1 if self.meters.same_homes else 2)
        roofs = uniform(for_roofs, (len(homes), MAX_HOMES))[0] if self.meters.same_roofs else None
        periods, mean_kw = jax.lax.map(lambda draw: self._loads(draw, homes, roofs, times), draws)
        whole, history = periods[0], sites.by_bus(periods[-1])
        first = (moment * (whole.shape[1] - times + 1)).astype(int)
        margin = self.meters.margin
        around = jnp.pad(whole, ((0, 0), (margin, margin), (0, 0)), mode="edge")
        loads = jax.lax.dynamic_slice_in_dim(around, first, times + 2 * margin, axis=1)

        sources = np.flatnonzero(grid.source)
        walk = self.meters.source_walk_pu * normal(next(keys), (loads.shape[1], len(sources))).cumsum(axis=0)
        factor = jnp.ones(grid.n_lines)
        if self.meters.length_error:
            # A transformer has no length.
            factor = jnp.exp(self.meters.length_error * ~grid.tapped * normal(for_lengths, (grid.n_lines,)))
        offset = jnp.zeros((len(walk), grid.n_buses)).at[:, sources].set(walk)
        world = World(sites, movable_lines(grid, self.switches_only), lived_in, truth, factor)
        for number, fault in enumerate(self.faults):
            world = fault.on_grid(jax.random.fold_in(key, _DRAWS + 1 + 2 * number), world)
        voltage, converged = world.magnitudes(loads, offset)
        own_load = loads[0] / jnp.where(mean_kw[:1] > 0, mean_kw[:1], jnp.inf)
        voltage = self.meters.at_terminals(for_terminals, voltage, own_load)
        reported = self.meters.read(next(keys), voltage)
        metered = self._metered(luck)
        powers = [
            self.meters.by_clock(for_terminals, one) for one in loads[: self.meters.kw + self.meters.kvar]
        ]
        values = jnp.stack([reported, *powers], axis=2)
        for number, fault in enumerate(self.faults):
            values = fault.on_readings(jax.random.fold_in(key, _DRAWS + 2 + 2 * number), values)
        seen, *powers = jnp.unstack(jnp.where(metered[None, :, None], values, jnp.nan), axis=2)
        recorded = np.flatnonzero(np.isin(grid.line_names, self.records.line_names))
        places = None if world.place is None else jnp.asarray(world.places)[world.place]
        case = Case(
            grid=self.records,
            extra_lines=self.extra_lines,
            readings=as_measured(seen, *(*powers, None, None)[:2]),
            load_statistics=LoadStatistics.from_history(history[0], history[1]),
            load_spectrum=LoadSpectrum.from_history(history[0], history[1], samples=samples),
            noise_variance=jnp.where(metered, self.meters.step_variance(reported), 0),
            key=next(keys),
            truth=world.topology[recorded],
            converged=converged,
            meters=sites.meters,
            switches_only=bool(self.switches_only),
            check_meters=places is not None,
            true_places=None if places is None else jnp.where(metered[:, None], places, -1),
        )
        return Run(
            case, sites.by_bus(loads[:, margin : margin + times]), history, world.length_factor[recorded]
        )

    def _topology(self, key: PRNGKeyArray, given: ArrayLike | None) -> Float[Array, " lines"]:
        if given is not None:
            return checked("topology", given, (self.grid.n_lines,))
        if self.topologies is not None:
            return checked("what topologies returns", self.topologies(key), (self.grid.n_lines,))
        return uniform_topology(key, self._sites, self.extra_lines, self.switches_only)

    def _loads(
        self,
        key: PRNGKeyArray,
        homes: Int[Array, " sites"],
        roofs: Float[Array, "sites slots"] | None,
        times: int,
    ) -> tuple[Float[Array, "2 history sites"], Float[Array, " sites"]]:
        """Net loads over whole days, and each site's mean consumption before PV."""
        days = math.ceil(times / len(self.households.p_kw))
        p, q, consumed = draw_loads(key, self.households, homes, self.pv_share, days, roofs)
        if self.own_loads:
            share = self._sites.nominal_kw / self._sites.nominal_kw.sum()
            p, q, consumed = (
                part * (share * homes.sum() / jnp.maximum(homes, 1))[None] for part in (p, q, consumed)
            )
        peak = consumed.sum(axis=1).max()
        scale = self.grid.bus_values("load_kw").sum() / peak if self.meters.nominal_loads else 1.0
        return scale * jnp.stack([p, q]), scale * consumed.mean(axis=0)

    def _metered(self, luck: Float[Array, " sites"]) -> Bool[Array, " sites"]:
        at_source = self.grid.source[self._sites.bus]
        if self.metered_share == 1:
            return jnp.asarray(~at_source)
        count = max(1, round(self.metered_share * int((~at_source).sum())))
        luck = jnp.where(at_source, jnp.inf, luck)
        return luck <= jnp.sort(luck)[count - 1]


def _fault(given: Fault | str) -> Fault:
    if isinstance(given, str) and given not in BY_NAME:
        raise unknown_name("fault", given, BY_NAME)
    if not isinstance(given, Fault | str):
        raise InputError(f"a fault must be a name or an instance of jt.faults.Fault, not {given!r}")
    return BY_NAME[given] if isinstance(given, str) else given


@functools.lru_cache(maxsize=8)
def _records(grid: Grid, faults: tuple[Fault, ...]) -> Grid:
    lacking = {name for fault in faults for name in fault.unrecorded(grid)}
    kept = [name not in lacking for name in grid.line_names]
    return Grid(grid.buses, compress(grid.lines, kept)) if lacking else grid


def simulate(
    key: PRNGKeyArray,
    grid: Grid,
    *,
    runs: int,
    samples: int,
    topologies: Sampler | ArrayLike | None = None,
    **settings: Any,
) -> Case:
    """Draw `runs` cases, stacked along a leading axis for `jax.vmap`.

    Run i depends on `jax.random.fold_in(key, i)` alone, so it is the same whatever the number of runs.

    Args:
        key: The source of all randomness.
        grid: The candidate lines.
        runs: The number of cases.
        samples: The number of voltage steps in each, one less than the number of readings.
        topologies: The true topologies, of shape (runs, lines), or a function from a key to one, if they
            are not to be uniformly random.
        **settings: The keyword arguments of `Scenario`, such as `meters="field"`.
    """
    if runs < 1:
        raise InputError(f"runs must be at least 1, not {runs}")
    given = None
    if callable(topologies):
        settings["topologies"] = topologies
    elif topologies is not None:
        given = checked("topologies", topologies, (runs, grid.n_lines))
    return _simulate(Scenario(grid, **settings), key, jnp.arange(runs), given, samples)


@eqx.filter_jit
def _simulate(
    scenario: Scenario, key: PRNGKeyArray, runs: Array, topologies: Array | None, samples: int
) -> Case:
    def one(run: tuple[Array, Array | None]) -> Case:
        return scenario.case(jax.random.fold_in(key, run[0]), samples, topology=run[1])

    return jax.lax.map(one, (runs, topologies))
