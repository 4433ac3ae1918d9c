"""What the meters read by the AC power flow, and how that follows loads, sources, taps and line drops."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxtopo.grid import Grid, TapChanger
from jaxtopo.physics.circuit import Lines, circuit_of
from jaxtopo.physics.fixed_point import Problem, settle
from jaxtopo.physics.ladder import as_real, inverse, times
from jaxtopo.physics.network import Network, network_of
from jaxtopo.physics.phases import no_load_voltages
from jaxtopo.physics.ports import Ports, at_phases, earthed_by
from jaxtopo.physics.taps import changers_of

_BLOCK = 32
_TOLERANCE, _MAX_SWEEPS = 1e-9, 100


class Flow(NamedTuple):
    """A grid with all its lines closed. One time's `inputs` are those of `slices`, in one vector.

    Attributes:
        network: Its arrays.
        impedance: Each line's, as recorded.
        loads: The ports of the loads, which are at constant power.
        meters: Those of the meters.
        tap_line: The line that each tap is on.
        tap_moves: What a unit of that tap adds to the identity, as a factor on the line's ratio.
        tap_step: The change from one of its positions to the next.
        unread: Zeros, one for each meter.
    """

    network: Network
    impedance: Complex[np.ndarray, "lines phases phases"]
    loads: Ports
    meters: Ports
    tap_line: Int[np.ndarray, " taps"]
    tap_moves: Float[np.ndarray, "taps phases phases"]
    tap_step: Float[np.ndarray, " taps"]
    unread: Float[np.ndarray, " meters"]

    def slices(self, inputs: int) -> tuple[slice, slice, slice, slice]:
        """Where the kW, the kvar, the magnitude of each source's phases and the taps are."""
        taps = inputs - len(self.tap_line)
        sources = taps - self.network.source_phasor.size
        return slice(sources // 2), slice(sources // 2, sources), slice(sources, taps), slice(taps, inputs)


class Solved(NamedTuple):
    """The meters' magnitudes, and the voltage across each line as real and then imaginary parts."""

    readings: Float[np.ndarray, "times meters"]
    drops: Float[np.ndarray, "times lines parts"]
    converged: Bool[np.ndarray, " times"]


def flow_of(
    grid: Grid, phases: int, loads: Sequence[tuple[str, str]], meters: Sequence[tuple[str, str]]
) -> Flow:
    """The flow of loads and meters that are each given by the name of a bus and a phase."""
    network = network_of(grid, phases, earthed_by(grid, loads) if phases > 1 else frozenset())

    def ports(places: Sequence[tuple[str, str]]) -> Ports:
        if phases > 1:
            return at_phases(grid, places)
        count, buses = len(places), [grid.bus_index(bus) for bus, _ in places]
        return Ports(np.arange(count), np.ones(count), network.place[buses], np.ones((count, 1)))

    sensors = ports(meters)
    if phases > 1:
        # The legs of a centre tap are opposed, so they have twice a phase's voltage between them, and not √3.
        angles = np.angle(no_load_voltages(grid))[np.argsort(network.place)[sensors.place]]
        opposed = np.abs(np.sum(sensors.weights * np.exp(1j * angles), axis=1)) > 1.99 / np.sqrt(3)
        sensors = sensors._replace(share=sensors.share * np.where(opposed, np.sqrt(3) / 2, 1))
    impedance = (grid.impedance_pu[:, :, None, None] * network.impedance).sum(axis=0)
    return Flow(network, impedance, ports(loads), sensors, *_taps(grid, network), np.zeros(len(meters)))


def _taps(grid: Grid, network: Network) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stated tap changers; else one on each phase of a regulator, and one for a whole transformer."""
    identity, taps = np.eye(network.ratio.shape[-1]), []
    if len(identity) > 1:
        changers = changers_of(grid)
        steps = changers.step / changers.recorded
        taps = list(zip(changers.lines[changers.line].tolist(), changers.moves, steps, strict=True))
    for line in sorted(set(np.flatnonzero(grid.tapped).tolist()) - {tap[0] for tap in taps}):
        each = [np.diag(row) for row in identity[network.carried[line].diagonal() > 0]]
        taps += [
            (line, moves, TapChanger.step) for moves in (each if grid.lines[line].regulator else [identity])
        ]
    lines, moves, steps = (np.array([tap[k] for tap in taps]) for k in range(3))
    return lines.astype(int), moves.reshape(-1, *identity.shape), steps


def solve(flow: Flow, factors: Float[np.ndarray, " lines"], inputs: Float[np.ndarray, "times x"]) -> Solved:
    """The flow at each time, with the lines' impedances multiplied by `factors`."""
    return Solved(*_in_blocks(lambda rows: _solve_rows(flow, factors, rows), inputs))


def sensitivities(
    flow: Flow, factors: Float[np.ndarray, " lines"], inputs: Float[np.ndarray, " x"]
) -> tuple[Float[np.ndarray, "meters x"], Float[np.ndarray, "meters lines parts"]]:
    """The derivatives of the readings by the inputs, and by a further drop in series with each line."""
    each = np.eye(len(flow.unread))
    by_input, by_drop = _in_blocks(lambda rows: _pull_back(flow, factors, inputs, rows), each)
    return by_input, by_drop


def _in_blocks(function: Callable[[np.ndarray], Any], rows: np.ndarray) -> list[np.ndarray]:
    """Blocks of one size bound the memory, and share a program whatever the number of rows."""
    index = np.minimum(np.arange(-(-len(rows) // _BLOCK) * _BLOCK), len(rows) - 1).reshape(-1, _BLOCK)
    parts = zip(*(function(rows[block]) for block in index), strict=True)
    return [np.concatenate(part)[: len(rows)] for part in parts]


@jax.jit
def _solve_rows(flow: Flow, factors: Array, inputs: Array) -> tuple[Array, Array, Array]:
    return jax.vmap(lambda row: _solve(flow, factors, row))(inputs)


@jax.jit
def _pull_back(flow: Flow, factors: Array, inputs: Array, weights: Array) -> tuple[Array, Array]:
    series = jnp.zeros((len(factors), 2 * flow.impedance.shape[-1]))
    _, pull_back = jax.vjp(lambda *varied: _solve(flow, factors, *varied)[0], inputs, series)
    return jax.vmap(pull_back)(weights)


def _solve(
    flow: Flow,
    factors: Float[Array, " lines"],
    inputs: Float[Array, " x"],
    series: Float[Array, "lines parts"] | None = None,
) -> tuple[Array, Array, Array]:
    """One time. Unlike `three_phase_flow`, it has taps and source phases of its own."""
    kw, kvar, source, taps = (inputs[part] for part in flow.slices(len(inputs)))
    phasor = flow.network.source_phasor
    network = flow.network._replace(source_phasor=phasor * source.reshape(phasor.shape))
    (parent, child), identity = network.ends.T, jnp.eye(phasor.shape[1])[None]
    ratio, carried = jnp.asarray(network.ratio), jnp.asarray(network.carried)
    if len(taps):
        moved = times(taps[:, None, None] * flow.tap_moves, ratio[flow.tap_line])
        ratio = ratio.at[flow.tap_line].add(times(carried[flow.tap_line], moved))
    lines = Lines(ratio, factors[:, None, None] * flow.impedance)
    cut_off = ~network.conductors.live[jnp.argsort(network.place)]
    circuit = circuit_of(network, jnp.ones(len(factors)), lines, cut_off)

    no_load = circuit.no_load.sum(axis=-1, keepdims=True)
    if series is not None:
        admittance = times(inverse(lines.impedance + identity - carried), carried)
        norton = times(as_real(admittance), series[..., None])
        currents = jnp.zeros_like(no_load).at[child].add(-norton)
        no_load += circuit(currents.at[parent].add(times(as_real(ratio).mT, norton)))
    ports = flow.loads.without(cut_off)
    problem = Problem(circuit, ports, no_load, ports.powers(kw[None], kvar[None]))
    voltages, converged, _ = settle(problem, jnp.array(_TOLERANCE), jnp.array(_MAX_SWEEPS))

    magnitudes = flow.meters.share * jnp.linalg.norm(flow.meters.across(voltages)[..., 0], axis=1)
    drops = times(as_real(carried), times(as_real(ratio), voltages[parent]) - voltages[child])
    return jnp.asarray(flow.unread).at[flow.meters.column].add(magnitudes), drops[..., 0], converged[0]
