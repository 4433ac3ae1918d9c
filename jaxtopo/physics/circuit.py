"""The linear circuit of any topology: a ladder on the reference tree, corrected for the lines that differ.

Where `b` opens a line of that tree, a resistor stands in for it. That line and every chord are then links,
whose currents follow from one small system. A link adds the line's admittance b/Z and takes away the
stand-in's, so that values and derivatives are exact at b = 0 as at b = 1. A neutral that stays closed
is one more link, with 1 − b of its admittance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxtopo.grid.matrices import LEAK_PU, NEUTRAL
from jaxtopo.physics.ladder import Ladder, Phasors, as_real, eliminate, times
from jaxtopo.physics.network import Network
from jaxtopo.physics.trees import open_lightest_lines

# What holds a phase without supply at zero: too weakly for its neighbours to induce a current that matters.
_DRAIN_PU = 1e-4


class Lines(NamedTuple):
    """The ratios and impedances in force, at the present taps and lengths."""

    ratio: Float[Array, "lines phases phases"]
    impedance: Complex[Array, "lines phases phases"]


class Circuit(NamedTuple):
    """The response of one topology.

    Attributes:
        ladder: That of the reference tree.
        ends: The parent and the child of each link.
        ratio: Its ratio.
        correction: What the links add to the voltages, for each volt across them in the ladder alone.
        no_load: The voltages that each source gives at one per unit.
    """

    ladder: Ladder
    ends: Int[Array, "links 2"]
    ratio: Float[Array, "links parts parts"]
    correction: Float[Array, "places parts links*parts"]
    no_load: Float[Array, "places parts sources"]

    def __call__(self, currents: Phasors) -> Phasors:
        """What these injections add to the voltages."""
        voltages = self.ladder(currents)
        if not len(self.ends):
            return voltages
        return voltages + self.correction @ _across(self.ends, self.ratio, voltages)


def circuit_of(
    network: Network, b: Float[Array, " lines"], lines: Lines, cut_off: Bool[Array, "places phases"]
) -> Circuit:
    """The circuit of a topology. In one phase, nothing may be `cut_off` from the sources."""
    sources, phases = network.source_phasor.shape
    identity = jnp.eye(phases)[None]
    # An open line that feeds a dead bus on the reference tree needs no link: the ladder simply ends there.
    feeds_dead = jnp.zeros(len(b), dtype=bool).at[network.feeder].set(cut_off[sources:, :NEUTRAL].all(axis=1))
    opened = open_lightest_lines(network.loops, jnp.where((b > 0) | feeds_dead, b, -1)).open
    links = jnp.concatenate([network.links, opened])
    linked = jnp.zeros(len(b), dtype=bool).at[links].set(True)
    ladder = _ladder(network, b, lines, linked, cut_off)

    bonds, neutral = network.bonds, _on_neutral(phases)
    ends, places = network.ends[jnp.concatenate([links, bonds])], len(network.place)
    ratio = as_real(jnp.concatenate([lines.ratio[links], neutral * lines.ratio[bonds]]))
    unknowns = len(ends) * 2 * phases
    unit = jnp.eye(unknowns, unknowns + sources).reshape(len(ends), 2 * phases, unknowns + sources)
    currents = jnp.zeros((places, *unit.shape[1:])).at[ends[:, 1]].add(unit)
    currents = currents.at[ends[:, 0]].add(-times(ratio.mT, unit))
    phasor = jnp.concatenate([network.source_phasor.real, network.source_phasor.imag], axis=1)
    voltages = ladder(currents, phasor[:, :, None] * jnp.eye(sources, unknowns + sources, unknowns)[:, None])
    by_link, by_source = jnp.split(voltages, [unknowns], axis=-1)
    if not len(ends):
        return Circuit(ladder, ends, ratio, by_link, by_source)

    # Each link obeys series · I = drive · (ratio · V_parent − V_child). One listed twice counts once.
    carried, stand_in = network.carried[links], network.stand_in
    series = lines.impedance[links] + stand_in * (identity - carried)
    first = (jnp.arange(len(links)) < len(network.links)) | ~jnp.isin(links, network.links)
    drive = b[links, None, None] * carried - times(series, network.fed[links]) / stand_in
    series = jnp.concatenate([series, neutral * lines.impedance[bonds] + stand_in * (identity - neutral)])
    drive = jnp.concatenate([first[:, None, None] * drive, (1 - b[bonds, None, None]) * neutral + 0j])
    left, right = (_block_diagonal(as_real(blocks)) for blocks in (series, drive))
    across = _across(ends, ratio, voltages)
    system = left - right @ across[:, :unknowns]
    # Rows range from an ideal switch to a whole loop, which would mislead the pivoting. Their scale cancels.
    scale = 1 / jax.lax.stop_gradient(jnp.abs(system).max(axis=1, keepdims=True))
    correction = by_link @ jnp.linalg.solve(scale * system, scale * right)
    return Circuit(ladder, ends, ratio, correction, by_source + correction @ across[:, unknowns:])


def _ladder(
    network: Network,
    b: Float[Array, " lines"],
    lines: Lines,
    linked: Bool[Array, " lines"],
    cut_off: Bool[Array, "places phases"],
) -> Ladder:
    sources, phases = network.source_phasor.shape
    identity, feeder = jnp.eye(phases)[None], network.feeder
    replaced = linked | (b <= 0)
    own = lines.impedance / jnp.where(replaced, 1, b)[:, None, None] + identity - network.carried
    impedance = jnp.where(replaced[:, None, None], network.stand_in * identity, own)
    ended, neutral = (replaced & ~linked)[:, None, None], _on_neutral(phases)
    ratio, held = jnp.where(ended, 0, lines.ratio), identity - network.floating
    if phases > NEUTRAL:
        # The neutral of a dead bus may still carry the current of others, so the ladder must not earth it.
        held = jnp.where(ended, identity - neutral, held)
    shunt = None
    if network.bus_shunt is not None and network.line_shunt is not None:
        shunt = network.bus_shunt + _DRAIN_PU * cut_off[:, None] * identity
        shunt = shunt.at[network.ends].add(b[:, None, None, None] * network.line_shunt)
        shunt = shunt.at[network.ends[:, 1]].add(LEAK_PU * network.floating)
    # A source lies between the phases and the neutral, and leaves the voltage of that open.
    at_sources = jnp.tile(identity - neutral, (sources, 1, 1))
    return eliminate(
        network.ends[feeder, 0],
        jnp.concatenate([at_sources, held[feeder]]),
        jnp.concatenate([at_sources, ratio[feeder]]),
        jnp.concatenate([network.source_impedance + neutral, impedance[feeder]]),
        shunt,
    )


def _on_neutral(phases: int) -> Float[Array, "1 phases phases"]:
    return jnp.diag(jnp.where(jnp.arange(phases) == NEUTRAL, 1.0, 0.0))[None]


def _across(
    ends: Int[Array, "links 2"], ratio: Float[Array, "links parts parts"], voltages: Phasors
) -> Float[Array, "links*parts columns"]:
    return (times(ratio, voltages[ends[:, 0]]) - voltages[ends[:, 1]]).reshape(-1, voltages.shape[-1])


def _block_diagonal(blocks: Float[Array, "links n n"]) -> Float[Array, "links*n links*n"]:
    count, size, _ = blocks.shape
    return (jnp.eye(count)[:, None, :, None] * blocks[:, :, None, :]).reshape(count * size, -1)
