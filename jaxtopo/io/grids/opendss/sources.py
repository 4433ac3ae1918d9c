"""The one voltage behind an impedance that the Vsources on a bus amount to."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxtopo.errors import InputError
from jaxtopo.grid import Supply
from jaxtopo.io.grids.notes import located
from jaxtopo.io.grids.opendss.coils import EARTH, NEUTRAL
from jaxtopo.io.grids.opendss.phases import PHASES
from jaxtopo.io.grids.opendss.snapshot import Element
from jaxtopo.io.grids.wirings import tidy_matrix

_BALANCED = np.exp(-2j * np.pi * np.arange(3) / 3)
_TURNS = {"positive": -1, "negative": 1, "zero": 0}


class Source(NamedTuple):
    """Its `supply` is per unit of 1 kV, and lacks the `ohms` between its `nodes`. `star` is where it ends."""

    kv: float
    nodes: list[int]
    star: int
    ohms: Complex[np.ndarray, "nodes nodes"]
    supply: Supply


def combined(bus: str, sources: Sequence[Element]) -> Source:
    """Sources on different phases, or in parallel, as one."""
    siemens, amperes, stars = np.zeros((3, 3), complex), np.zeros(3, complex), set[int]()
    for source in sources:
        with located(source.name):
            stars.add(_star(bus, source, stars))
            joined = np.equal.outer(PHASES, [node for _, node in source.nodes[0]]) * source.conducts.all(
                axis=0
            )
            own = joined @ source.admittance[: source.phases, : source.phases]
            siemens += own @ joined.T
            amperes += own @ _kilovolts(source)
    first, rows = sources[0], np.flatnonzero(siemens.diagonal())
    if not amperes.any():
        raise InputError(
            f"{first.name}: it gives no voltage; give it a positive pu, and an impedance above 0"
        )
    ohms = np.linalg.pinv(siemens[rows][:, rows])

    kv, pu = _rated_kv(first), first.settings["pu"] or 1
    row, node = next((row, node) for row, (_, node) in enumerate(first.nodes[0]) if node in PHASES)
    angle, phasors = first.settings["angle"] + 120 * (node - 1 - row), _BALANCED.copy()
    phasors[rows] = ohms @ amperes[rows] / (abs(pu) * kv * np.exp(1j * np.radians(angle)))
    stated = None if np.allclose(phasors, _BALANCED, rtol=0, atol=1e-8) else tidy_matrix(phasors[None])[0]
    supply = Supply(voltage_pu=abs(pu) * kv, angle_degrees=angle, phasors=stated)
    return Source(kv, [PHASES[row] for row in rows], stars.pop(), ohms, supply)


def _star(bus: str, source: Element, others: set[int]) -> int:
    starts, ends = source.nodes
    if source.settings["basekv"] <= 0 or not any(node in PHASES for _, node in starts):
        raise InputError("it needs a positive basekv, and a bus1 that is not earthed")
    if any(own != bus and node != EARTH for own, node in starts):
        raise InputError("it has more than three phases; give each circuit a source of its own")
    for star in others or (EARTH, NEUTRAL):
        if all(node == star and (own == bus or star == EARTH) for own, node in ends):
            return star
    raise InputError(
        "a source in series or between phases cannot be read; let bus2 of all sources on a bus be earth, "
        "or the neutral of that bus"
    )


def _rated_kv(source: Element) -> float:
    """√3 times the voltage of one conductor. `basekv` is that between neighbours, if there are several."""
    phases, kv = source.phases, source.settings["basekv"]
    return float(
        kv if phases == 3 else kv * math.sqrt(3) / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
    )


def _kilovolts(source: Element) -> Complex[np.ndarray, " conductors"]:
    settings = source.settings
    turns = _TURNS[settings["sequence"].lower()] * np.arange(source.phases) / source.phases
    return np.asarray(
        settings["pu"] * _rated_kv(source) * np.exp(1j * np.radians(settings["angle"] + 360 * turns))
    )
