"""Tap changers: ideal transformers at the ends of a line, and the controls that move them.

A tap is a winding's turns over the nominal ones. The line's own ratio already holds the recorded tap.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxtopo.grid import Grid
from jaxtopo.grid.matrices import base_ohm, drawn, is_backward
from jaxtopo.grid.wiring import PHASES
from jaxtopo.physics.circuit import Lines
from jaxtopo.physics.network import Network
from jaxtopo.physics.ports import winding
from jaxtopo.physics.solve import Demand, Flows, Limits, solve

_FIRST_SHARE = 0.7
"""The share of the needed steps that a control makes at once, so that those in series do not overshoot."""

_MAX_ROUNDS = 30
"""Controls that still move after this many rounds at one load are hunting, and stay where they are."""

_SLACK = 0.05
"""The steps by which a tap may pass a limit, so that one written with few digits still reaches it."""

_ROWS_AHEAD = 8
"""The rows that are solved together, in the hope that no tap moves among them."""


class Changers(NamedTuple):
    """The tap changers of a grid.

    Attributes:
        lines: The lines that have any.
        line: The position of each changer's line among those.
        at_child: Whether its winding is at the child end.
        moves: What it adds to the identity for each unit by which its turns grow.
        senses: The weights of the voltage that it holds.
        compensation: Those of the currents that leave the line there, which it subtracts.
        target: The middle of its band.
        band: The width.
        recorded: Its recorded tap.
        step: The change of turns from one position to the next.
        limits: Its lowest and highest tap.
    """

    lines: Int[np.ndarray, " regulators"]
    line: Int[np.ndarray, " changers"]
    at_child: Bool[np.ndarray, " changers"]
    moves: Float[np.ndarray, "changers phases phases"]
    senses: Float[np.ndarray, "changers phases"]
    compensation: Complex[np.ndarray, "changers phases"]
    target: Float[np.ndarray, " changers"]
    band: Float[np.ndarray, " changers"]
    recorded: Float[np.ndarray, " changers"]
    step: Float[np.ndarray, " changers"]
    limits: Float[np.ndarray, "2 changers"]

    def apply(self, lines: Lines, taps: Float[Array, " changers"]) -> Lines:
        """The lines with their windings at these taps."""
        if not len(self.line):
            return lines
        change = (taps / self.recorded - 1)[:, None, None] * self.moves
        identities = jnp.tile(jnp.eye(change.shape[-1]), (2, len(self.lines), 1, 1))
        at_parent, at_child = identities.at[self.at_child.astype(int), self.line].add(change)
        ratio = at_child @ lines.ratio[self.lines] @ jnp.linalg.inv(at_parent)
        impedance = at_child @ lines.impedance[self.lines] @ at_child.mT
        return Lines(lines.ratio.at[self.lines].set(ratio), lines.impedance.at[self.lines].set(impedance))

    def wanted(
        self,
        network: Network,
        b: Float[Array, " lines"],
        lines: Lines,
        voltages: Complex[Array, "times buses phases"],
    ) -> Float[Array, "times changers"]:
        """The steps by which each control would move, if it had no limits."""
        line, at_child = self.lines[self.line], self.at_child[:, None, None]
        parent, child = voltages[:, jnp.argsort(network.place)[network.ends[line].T]].transpose(1, 2, 3, 0)
        ratio, carried = lines.ratio[line], network.carried[line]
        series = lines.impedance[line] + jnp.eye(ratio.shape[-1])[None] - carried
        current = b[line, None, None] * jnp.linalg.solve(series, carried @ (ratio @ parent - child))
        voltage, leaving = (
            jnp.where(at_child, child, parent),
            jnp.where(at_child, current, -ratio.mT @ current),
        )
        held = (self.senses[..., None] * voltage - self.compensation[..., None] * leaving).sum(axis=1)
        error = self.target[:, None] - jnp.abs(held)
        steps = jnp.maximum(jnp.trunc(_FIRST_SHARE * jnp.round(jnp.abs(error) / self.step[:, None])), 1)
        return jnp.where(jnp.abs(error) > self.band[:, None] / 2, jnp.sign(error) * steps, 0).T

    def in_control(self, network: Network, b: Float[Array, " lines"]) -> Bool[Array, " changers"]:
        """Which controls can move the voltage that they sense: those fed from their line's other end."""

        def fed_without(line: Int[Array, ""]) -> Bool[Array, " 2"]:
            buses = jnp.argsort(network.place)[network.ends[line]]
            return network.conductors.supplied(b.at[line].set(0))[buses].any(axis=1) & (b[line] > 0)

        return jax.vmap(fed_without)(jnp.asarray(self.lines))[self.line, 1 - self.at_child]


def changers_of(grid: Grid, size: int = len(PHASES)) -> Changers:
    """The arrays for `grid.tap_changers`, in three phases or with the neutral as a fourth."""
    changers = [changer for _, changer in grid.tap_changers]
    index = np.array([grid.line_index(name) for name, _ in grid.tap_changers], dtype=int)
    lines, line = np.unique(index, return_inverse=True)

    def values(field: str, kind: type = float) -> np.ndarray:
        return np.array([getattr(changer, field) for changer in changers], dtype=kind)

    at_from_bus = values("at_from_bus", bool)
    senses = np.array([winding(changer.phase) for changer in changers]).reshape(-1, len(PHASES))
    first = senses * (senses > 0)
    own = np.sign(first)[:, :, None] * np.sign(senses)[:, None, :]
    ohms = base_ohm(grid.bus_values("kv")[grid.ends[index, 1 - at_from_bus]])
    frame = drawn(grid, size).frame[index, 1 - at_from_bus]
    seen = frame[:, : len(PHASES)]
    moves = np.where(values("ganged", bool)[:, None, None], np.eye(len(PHASES)), own)
    # An earthed winding sees its phases and the neutral's voltage together. A neutral wire passes untapped.
    present = drawn(grid, size).present[index, 1 - at_from_bus, :, None]
    back = np.linalg.pinv(present * frame)[..., : len(PHASES)] if size > len(PHASES) else seen
    return Changers(
        lines=lines,
        line=line,
        at_child=at_from_bus == is_backward(grid)[index],
        moves=back @ moves @ seen,
        senses=(senses[:, None] @ seen)[:, 0],
        compensation=(values("compensation_ohm", complex) / ohms)[:, None]
        * first
        @ np.eye(len(PHASES), size),
        target=values("target_pu"),
        band=values("band_pu"),
        recorded=values("tap"),
        step=values("step"),
        limits=values("limits").reshape(-1, 2).T,
    )


class Regulated(NamedTuple):
    """Power flows in order of time, on lines whose taps start at `taps`."""

    flows: Flows
    changers: Changers
    taps: Float[Array, " changers"]

    def at(self, taps: Float[Array, " changers"], demand: Demand) -> Flows:
        """The flows under some rows of demand, at fixed taps."""
        return self.flows._replace(lines=self.changers.apply(self.flows.lines, taps), demand=demand)


class Course(NamedTuple):
    """The solution of each row, and the steps that the taps had made by then."""

    voltages: Complex[Array, "times buses phases"]
    converged: Bool[Array, " times"]
    iterations: Int[Array, ""]
    steps: Int[Array, "times changers"]


@jax.custom_jvp
@jax.jit
def regulate(problem: Regulated, limits: Limits) -> Course:
    """Let the controls settle at each row in turn, starting from where the row before left them."""
    flows, changers, start = problem
    rows = len(flows.demand.kw)
    ahead, active = min(_ROWS_AHEAD, rows), changers.in_control(flows.network, flows.b)
    lowest, highest = (changers.limits - start[None]) / changers.step[None]
    lowest, highest = jnp.minimum(jnp.ceil(lowest - _SLACK), 0), jnp.maximum(jnp.floor(highest + _SLACK), 0)

    def advance(carry: tuple[Course, Array, Array, Array]) -> tuple[Course, Array, Array, Array]:
        course, row, steps, rounds = carry
        index = row + jnp.arange(ahead)
        demand = jax.tree.map(lambda whole: whole[jnp.minimum(index, rows - 1)], flows.demand)
        here = problem.at(start + steps * changers.step, demand)
        solved = solve(here, limits)
        wanted = changers.wanted(flows.network, flows.b, here.lines, solved.voltages) * active[None]
        after = jnp.clip(steps[None] + wanted, lowest[None], highest[None]).astype(int)
        hunting = (index == row) & (rounds >= _MAX_ROUNDS)
        moves = (after != steps[None]).any(axis=1) & solved.converged & ~hunting & (index < rows)
        # The rows from the first move on are solved again, and then overwritten.
        settled = jnp.where(moves.any(), jnp.argmax(moves), ahead)
        course = Course(
            course.voltages.at[index].set(solved.voltages, mode="drop"),
            course.converged.at[index].set(solved.converged, mode="drop"),
            jnp.maximum(course.iterations, solved.iterations),
            course.steps.at[index].set(steps, mode="drop"),
        )
        steps = jnp.where(moves.any(), after[jnp.argmax(moves)], steps)
        return course, row + settled, steps, jnp.where(settled, 0, rounds) + moves.any()

    zero, still = jnp.zeros((), dtype=int), jnp.zeros((rows, len(start)), dtype=int)
    voltages = jnp.zeros((rows, len(flows.network.place), changers.senses.shape[1]), dtype=complex)
    blank = Course(voltages, jnp.zeros(rows, dtype=bool), zero, still)
    return jax.lax.while_loop(lambda carry: carry[1] < rows, advance, (blank, zero, still[0], zero))[0]


@regulate.defjvp
def _regulate_jvp(primals: tuple, tangents: tuple) -> tuple[Course, Course]:
    """A small change moves no tap, so the derivatives are those of each row at the taps that it ended on."""
    problem, limits = primals
    course = regulate(problem, limits)

    def voltages(problem: Regulated) -> Complex[Array, "times buses phases"]:
        def one(row: tuple[Array, Demand]) -> Complex[Array, "buses phases"]:
            taps = problem.taps + row[0] * problem.changers.step
            return solve(problem.at(taps, jax.tree.map(lambda own: own[None], row[1])), limits).voltages[0]

        return jax.lax.map(one, (course.steps, problem.flows.demand))

    flags = (jnp.zeros_like(flag, dtype=jax.dtypes.float0) for flag in course[1:])
    return course, Course(jax.jvp(voltages, (problem,), (tangents[0],))[1], *flags)
