"""What only the power flow needs of OpenDSS elements: shunts, load models and tap controls.

Voltage bases are not known yet, so whatever is per unit is on a base of 1 kV between phases.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
from jaxtyping import Complex

from jaxtopo.grid import Load, LoadModel, TapChanger
from jaxtopo.io.grids.opendss.coils import EARTH, NEUTRAL, PHASE_OF_NODE, among_wires
from jaxtopo.io.grids.opendss.snapshot import Element
from jaxtopo.io.grids.opendss.transformers import Winding
from jaxtopo.io.grids.wirings import tidy

_IMPEDANCE, _CURRENT = (1.0, 0.0), (0.0, 1.0)
_MODELS: dict[int, dict[str, Any]] = {
    2: {"p_shares": _IMPEDANCE, "q_shares": _IMPEDANCE},
    3: {"q_shares": _IMPEDANCE, "continuous": False},
    5: {"p_shares": _CURRENT, "q_shares": _CURRENT},
    7: {"q_shares": _IMPEDANCE},
}


def shunt_siemens(
    shunt: Element, admittance: Complex[np.ndarray, "nodes nodes"]
) -> Complex[np.ndarray, "4 4"]:
    """A shunt among the phases and the neutral of its bus. A star point of its own carries no current."""
    ends = [node for end in shunt.nodes for node in end][: len(admittance)]
    own = sorted({node for node in ends if node[1] not in (EARTH, NEUTRAL, *PHASE_OF_NODE)})
    to_star = np.array([[node == star for star in own] for node in ends], dtype=float).reshape(len(ends), -1)
    outward, inward = admittance @ to_star, to_star.T @ admittance
    through = outward @ np.linalg.pinv(inward @ to_star) @ inward if own else 0
    return among_wires([number for _, number in ends], admittance - through)


def earthing_siemens(transformer: Mapping[str, Any], winding: int) -> complex:
    """The admittance to earth that `Rneut` and `Xneut` give to a star point."""
    if (
        "rneut" not in transformer
        or transformer["rneut"][winding] < 0
        or transformer["conns"][winding] == "delta"
    ):
        return 0
    ohms = complex(
        transformer["rneut"][winding], transformer["xneut"][winding] * transformer["frequency_ratio"]
    )
    # The engine's own figure for a solid earth.
    return 1 / (ohms or 1e-6)


def modelled(part: Load, load: Element) -> Load:
    """A part of a load, with the way in which its power follows the voltage."""
    settings = load.settings
    fields = _MODELS.get(settings["model"], {})
    if settings["model"] == 4:
        fields = {"exponents": (settings["cvrwatts"], settings["cvrvars"]), "continuous": False}
    elif settings["model"] == 8:
        fields = {"p_shares": settings["zipv"][:2], "q_shares": settings["zipv"][3:5]}
    across = settings["kv"] / (math.sqrt(3) if load.phases > 1 and settings["conn"] != "delta" else 1)
    if across <= 0:
        return part
    # The engine tries its limits from the lowest up, so each one overrules those after it.
    lowest, low, high = accumulate((max(settings[f"v{key}pu"], 0) for key in ("low", "min", "max")), max)
    rated, limits = across * _base_factor(part.phase), (lowest, low, high) if high else None
    return replace(part, model=LoadModel(rated_pu=rated, limits_pu=limits, **fields))


def with_devices(
    windings: Sequence[Winding], transformer: Element, controls: Mapping[str, Mapping[str, Any]]
) -> list[Winding]:
    """The windings with their shunts, and with the tap changers of these RegControls."""
    settings, windings = transformer.settings, list(windings)
    kva = settings["kvas"][0] / transformer.phases
    for i, winding in enumerate(windings):
        # The engine hangs the core on the second winding, and a tiny reactor on both ends of every coil.
        core = (
            complex(settings["%noloadloss"], -settings["%imag"] / settings["frequency_ratio"])
            / 100
            * (i == 1)
        )
        stray = -0.5e-6j * settings["ppm_antifloat"] * winding.tap**2
        siemens = kva / 1000 / winding.coil_kv**2 if winding.coil_kv else 0
        windings[i] = replace(winding, core_siemens=core * siemens, stray_siemens=stray * siemens)
    for name, control in controls.items():
        if 0 <= (i := control["tapwinding"] - 1) < len(windings):
            lowest, highest, count = (settings[key][i] for key in ("mintap", "maxtap", "numtaps"))
            if min(lowest, highest - lowest, count, control["vreg"], control["band"], control["ptratio"]) > 0:
                changer = _tap_changer(name.partition(":")[2], control, windings[i], (lowest, highest), count)
                windings[i] = replace(windings[i], tap_changer=changer)
    return windings


def _tap_changer(
    name: str, control: Mapping[str, Any], winding: Winding, limits: tuple[float, float], count: int
) -> TapChanger | None:
    sensed = str(control["ptphase"])
    coil = winding.coil(min(int(sensed), winding.phases) - 1 if sensed.isdigit() else 0, 1)
    phase = "".join(dict.fromkeys(PHASE_OF_NODE.get(node, "") for node in coil))
    if not phase or winding.tap <= 0:
        return None
    scale = control["ptratio"] / 1000 * _base_factor(phase)
    ohms = complex(control["r"], control["x"]) * control["ptratio"] / (control["ctprim"] or math.inf)
    return TapChanger(
        phase,
        target_pu=control["vreg"] * scale,
        band_pu=control["band"] * scale,
        compensation_ohm=complex(tidy(ohms.real), tidy(ohms.imag)),
        ganged=winding.phases > 1,
        tap=winding.tap,
        step=tidy((limits[1] - limits[0]) / count),
        limits=limits,
        name=name,
    )


def _base_factor(phase: str) -> float:
    """What a kV across this connection is, per unit."""
    return 1 if len(phase) == 2 else math.sqrt(3)
