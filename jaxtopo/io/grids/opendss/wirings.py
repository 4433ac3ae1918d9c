"""The `Wiring` that the conductors and windings between two buses amount to."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from jaxtyping import Complex, Float

from jaxtopo.errors import InputError
from jaxtopo.grid import Neutral, Wiring
from jaxtopo.grid.devices import Matrix
from jaxtopo.grid.wiring import PHASES
from jaxtopo.io.grids.notes import Notes, located
from jaxtopo.io.grids.opendss.coils import NEUTRAL, PHASE_OF_NODE, Coils, among_wires
from jaxtopo.io.grids.opendss.limits import computable
from jaxtopo.io.grids.wirings import tidy, tidy_matrix, tidy_wiring

_RANK_TOLERANCE = 1e-12
_NO_CURRENT = 1e-6
_EARTHS = "Estimates leave out the path to earth that a transformer gives to the bus that feeds it"


def wirings(
    elements: Iterable[tuple[str, Coils, Sequence[float], Sequence[bool]]], phase_notes: Notes
) -> Iterator[Wiring]:
    """The wiring of each named element, given the base kV of its buses and whether they have a neutral."""
    # Feeders repeat a few kinds often.
    solved = {}
    for name, coils, kv, neutrals in elements:
        arrays = (coils.ohms, coils.shunts, *coils.weights.values())
        key = (
            *kv,
            *neutrals,
            coils.bonded,
            *coils.weights,
            *coils.tap_changers,
            *(each.tobytes() for each in arrays),
        )
        if key not in solved:
            with located(name), computable():
                if not all(np.isfinite(each).all() for each in arrays):
                    raise InputError("its impedance is not a finite number; check its length and ratings")
                solved[key] = _wiring(coils, kv, neutrals)
        wiring, earths = solved[key]
        if earths:
            phase_notes.add(_EARTHS, name)
        yield wiring


def _wiring(coils: Coils, kv: Sequence[float], neutrals: Sequence[bool]) -> tuple[Wiring, bool]:
    """Solve for the voltages of the second bus, and tell whether the first gets a path to earth.

    What the equations leave open, such as the zero sequence behind a delta, is zero.
    """
    nodes = [[node for node in PHASE_OF_NODE if (end, node) in coils.weights] for end in (0, 1)]
    if not all(nodes):
        raise InputError("it has no phase at one end; correct the nodes of its buses")
    earthed, wire = _returns(coils, neutrals)
    start, end = (np.stack([coils.weights[i, node] for node in nodes[i]], axis=1) for i in (0, 1))
    stars = [each for (_, node), each in coils.weights.items() if node not in (*PHASE_OF_NODE, NEUTRAL)]
    scale = np.abs(coils.ohms).max() or 1

    # The unknowns are the currents, then the voltages of the second bus, of its neutral and of star points.
    unknown = -np.column_stack([end, *wire, *stars])
    n, m = unknown.shape
    system = np.zeros((n + m, n + m), complex)
    system[:n, :n], system[:n, n:], system[n:, :n] = coils.ohms / scale, unknown, unknown.T
    inverse = np.linalg.pinv(system, _RANK_TOLERANCE)
    count, far = len(nodes[1]), slice(n, n + len(nodes[1]) + len(wire))
    ratio, impedance = inverse[far, :n] @ start, -scale * inverse[far, far] * coils.ohms.any()
    left_open = (np.eye(n + m) - inverse @ system)[far, far]
    left_open[np.abs(left_open) < _NO_CURRENT] = 0
    if stars:
        # The pseudo-inverse shares what is left open with the stars, where it belongs to the phases alone.
        settled = np.eye(len(left_open)) - left_open @ np.linalg.pinv(left_open, _NO_CURRENT)
        ratio, impedance = settled @ ratio, settled @ impedance @ settled
    unloaded, shunts = inverse[:n, :n] @ start, coils.shunts.copy()
    if earths := np.abs(unloaded).max() > _NO_CURRENT * np.abs(start).max():
        across = np.column_stack([start, -start.sum(axis=1) * (not earthed[0])])
        shunts[0] += among_wires([*nodes[0], NEUTRAL], across.T @ inverse[:n, :n] @ across / scale)

    from_phases, to_phases = ("".join(PHASE_OF_NODE[node] for node in each) for each in nodes)
    base_ratio, unearthed = kv[1] / kv[0], count > 1 and bool(left_open[:count, :count].all())
    impedance, ratio = impedance / base_ratio**2, ratio[:count].real / base_ratio
    series = tidy_wiring(from_phases, to_phases, impedance[:count, :count], ratio, floating=unearthed)
    if wire:
        *coupling, ohm = tidy_matrix(
            impedance[None, count, [*map(to_phases.index, series.to_phases), count]]
        )[0]
        series = replace(series, neutral=Neutral(ohm, tuple(coupling), switched=not coils.bonded))
    changers = tuple(
        replace(each, target_pu=tidy(each.target_pu / base), band_pu=tidy(each.band_pu / base))
        for each in coils.tap_changers
        for base in [kv[not each.at_from_bus]]
    )
    return replace(
        series,
        from_shunt_siemens=_shunt(shunts[0], series.from_phases, neutrals[0]),
        to_shunt_siemens=_shunt(shunts[1], series.to_phases, neutrals[1]),
        tap_changers=changers,
        from_earthed=earthed[0],
        to_earthed=earthed[1],
    ), earths


def _returns(
    coils: Coils, neutrals: Sequence[bool]
) -> tuple[tuple[bool, ...], list[Float[np.ndarray, " coils"]]]:
    """At which ends the phases return to earth; and if a wire joins the neutrals, the weights of the second.

    To measure the other nodes of a bus from its neutral, their weights are added to that of the neutral.
    """
    zero = np.zeros(len(coils.ohms))
    if not any(neutrals):
        return (False, False), []
    own = [coils.weights.get((end, NEUTRAL), zero) for end in (0, 1)]
    whole = [sum((each for (at, _), each in coils.weights.items() if at == end), zero) for end in (0, 1)]
    on_phases = np.any([each for (_, node), each in coils.weights.items() if node in PHASE_OF_NODE], axis=0)
    wired = np.any(own, axis=0)[~on_phases].any()
    ways: list[tuple[tuple[bool, ...], list[np.ndarray]]] = []
    for earthed in product(*([False, True][: 1 + has] for has in neutrals)):
        start, end = ((own if earthed[i] else whole)[i] * neutrals[i] for i in (0, 1))
        if not wired and np.allclose([start, end], 0):
            return earthed, []
        if wired and (not all(neutrals) or np.allclose(start, -end)):
            ways.append((earthed, [end if neutrals[1] else -start]))
    if ways:
        # At equal taps several ways fit, but only one has windings that pass nothing on to the neutral.
        return (
            min(ways, key=lambda way: (np.abs(way[1]) > _NO_CURRENT).sum()) if coils.tap_changers else ways[0]
        )
    raise InputError(
        "it uses both the neutral of a bus and node 0 there as its return, or takes its neutral wire to "
        "node 0 of a bus that has a neutral; use one node for both, and earth that with a Reactor"
    )


def _shunt(siemens: Complex[np.ndarray, "4 4"], phases: str, neutral: bool) -> Matrix | None:
    own = [*map(PHASES.index, phases), *[len(PHASES)] * neutral]
    return tidy_matrix(siemens[own][:, own]) if siemens.any() else None
