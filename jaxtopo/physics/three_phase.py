"""The AC power flow of an unbalanced grid, with its shunts, neutrals, windings and regulators."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxtopo.grid import Grid, Load, Supply
from jaxtopo.grid.matrices import NEUTRAL
from jaxtopo.grid.wiring import PHASES
from jaxtopo.physics import taps as tap_control
from jaxtopo.physics.conductors import Conductors
from jaxtopo.physics.network import network_of
from jaxtopo.physics.ports import at_phases, earthed_by
from jaxtopo.physics.single_phase import PowerFlow, at_sources, impedances
from jaxtopo.physics.solve import Demand, Flows, Limits, lines_at, solve
from jaxtopo.support.arrays import checked, require

_supplied = jax.jit(Conductors.supplied)


class ThreePhaseFlow(PowerFlow):
    """A solved power flow in three phases.

    Attributes:
        voltage_pu: The complex voltages from phases a, b and c to neutral, or zero for one without supply.
        taps: The turns of each of `grid.tap_changers`, over the nominal ones.
        neutral_pu: The complex voltages from neutral to earth; None unless `grid.has_neutrals`.
    """

    voltage_pu: Complex[Array, "times buses 3"]
    taps: Float[Array, "times changers"] = eqx.field(kw_only=True)
    neutral_pu: Complex[Array, "times buses"] | None = eqx.field(default=None, kw_only=True)


def three_phase_flow(
    grid: Grid,
    b: ArrayLike,
    p_kw: ArrayLike | None = None,
    q_kvar: ArrayLike | None = None,
    *,
    loads: Sequence[tuple[str, Load]] | None = None,
    source_pu: ArrayLike | None = None,
    impedance_pu: ArrayLike | None = None,
    taps: ArrayLike | None = None,
    regulate: bool = False,
    tolerance: float = 1e-11,
    max_iterations: int = 200,
) -> ThreePhaseFlow:
    """Solve V = V₀ + Z(b) I(V) phase by phase, in time and memory linear in the buses.

    Unlike `power_flow`, it takes in capacitors, line charging, the ratios of transformers and how loads
    follow their voltage. Forward and reverse derivatives by every array are those of the solution.

    Args:
        grid: The candidate lines.
        b: The topology, which may be fractional. A phase that it cuts off has no voltage and no load.
        p_kw: Each load's consumption at its rated voltage, of shape (times, loads). By default one row of
            the nominal powers, in which generators count as negative.
        q_kvar: Reactive consumption, likewise. By default each load keeps its nominal power factor.
        loads: The name of a bus and a `Load` for each column, in place of `grid.loads`.
        source_pu: The magnitude behind the sources: one number, or an array of shape (times, buses) that is
            read at the sources. By default that of each one's `supply`.
        impedance_pu: An array like `grid.impedance_pu`. The resistances and the reactances of each line's
            phases grow by the same factors as its two entries.
        taps: The turns of each of `grid.tap_changers` over the nominal ones, by default as recorded.
        regulate: Whether the controls move the taps. The rows are then in order of time, and each starts
            from the taps that the one before it ended on.
        tolerance: Stop when the voltage across no load moves by more than this.
        max_iterations: Give up after this many sweeps.
    """
    loads = grid.loads if loads is None else tuple(loads)
    network, ports, changers = _structure(grid, loads)
    kw = np.array([-load.kw if load.generator else load.kw for _, load in loads])
    kvar = np.array([load.kvar for _, load in loads])
    p = checked("p_kw (a column for each load)", kw[None] if p_kw is None else p_kw, (None, len(loads)))
    if q_kvar is None:
        q = p * (kvar / np.where(kw, kw, np.inf))[None] + (kvar * (kw == 0))[None]
    else:
        q = checked("q_kvar", q_kvar, p.shape)
    if source_pu is None:
        source_pu = np.tile([(bus.supply or Supply()).voltage_pu for bus in grid.buses], (len(p), 1))
    start = checked("taps", changers.recorded if taps is None else taps, changers.recorded.shape)
    require(start, lambda tap: tap > 0, "taps must be positive: they are turns over the nominal ones, near 1")

    lines = lines_at(network, impedances(grid, impedance_pu))
    demand = Demand(p, q, at_sources(grid, source_pu, len(p)))
    b = checked("b", b, (grid.n_lines,))
    flows = Flows(network, ports, b, lines, demand, _supplied(network.conductors, b))
    problem, limits = tap_control.Regulated(flows, changers, start), Limits(tolerance, max_iterations)
    if regulate and len(start):
        voltages, converged, iterations, steps = tap_control.regulate(problem, limits)
    else:
        voltages, converged, iterations = solve(problem.at(start, demand), limits)
        steps = jnp.zeros((len(p), len(start)))
    phases, neutral = (
        (voltages[..., :NEUTRAL], voltages[..., NEUTRAL]) if grid.has_neutrals else (voltages, None)
    )
    turns = start[None] + steps * changers.step[None]
    return ThreePhaseFlow(phases, converged, iterations, taps=turns, neutral_pu=neutral)


@functools.lru_cache(maxsize=8)
def _structure(grid: Grid, loads: tuple[tuple[str, Load], ...]) -> tuple:
    connections = [(bus, load.phase) for bus, load in loads]
    ports = at_phases(grid, connections, [load.model for _, load in loads])
    if grid.has_neutrals:
        ports = ports.with_neutral(np.array([load.earthed for _, load in loads], dtype=bool))
    size = len(PHASES) + grid.has_neutrals
    return network_of(grid, size, earthed_by(grid, connections)), ports, tap_control.changers_of(grid, size)
