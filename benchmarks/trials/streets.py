"""Real low-voltage networks as OpenDSS scripts, with ties added. No transformer is in both halves."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from benchmarks.opendss_feeders import inlined, open_ties
from benchmarks.trials.homes import HALVES, Half, required

_TIES, _TIE_METRES, _LEAST_LOOP = 2, (15, 60), 4
_CUSTOMERS = (20, 160)
_LEAST_MAINS, _LEAST_LOADS = 6, 8
_THREE_PHASE_SHARE = 0.15
_OHM_MM2_PER_KM = {"al": 30.5, "cu": 18.4}
"""Stranded conductors at 20 °C."""
_REACTANCE = 0.08
_SERVICE_MM2, _MAIN_MM2 = 25, 95
_USUAL_KWH = 1900
TRANSFORMER = "conns=[delta wye] kvs=[20 0.4] kvas=[630 630] xhl=3.87 %loadloss=1"
_SOURCE = "New Circuit.street basekv=20 bus1=mv pu=1.02 mvasc3=100 mvasc1=100"
_BASES = ("Set voltagebases=[20 0.4]", "Calcvoltagebases")


def australian(half: Half, number: int, rng: np.random.Generator) -> list[str]:
    """The half's networks in turn. Where all loads have three phases, most are put on one.

    So is a load on two. One on a bus that no line reaches is left out.
    """
    networks = _australian_networks()[HALVES.index(half) :: 2]
    script = list(inlined(networks[number % len(networks)] / "Master.dss"))
    wired = " ".join(line for line in script if line.lower().startswith(("new line.", "new transformer.")))
    buses = set(re.findall(r"(?i)\bbus\d?=([^.\s]+)", wired))
    loads = [line for line in script if line.lower().startswith("new load.")]
    stray = {line for line in loads if _property(line, "bus1").split(".")[0] not in buses}
    script, loads = ([line for line in lines if line not in stray] for lines in (script, loads))
    balanced = all("phases=3" in line.lower() for line in loads)
    for line in loads:
        name, bus, kv = line.split()[1], _property(line, "bus1"), float(_property(line, "kv"))
        if balanced and rng.random() > _THREE_PHASE_SHARE:
            place = f"phases=1 bus1={bus.split('.')[0]}.{rng.integers(1, 4)} kv={kv / np.sqrt(3):.4f}"
        elif _property(line, "phases") == "2":
            place = f"phases=1 bus1={bus.rpartition('.')[0]} kv={kv / np.sqrt(3):.4f}"
        else:
            place = f"phases={_property(line, 'phases')} bus1={bus} kv={kv}"
        script[script.index(line)] = f"New {name} {place} kw=1 kvar=0.3"
    # The only open switches, in one network, cut most of its customers off.
    return [*(line.replace("enabled=n", "enabled=y") for line in script), *_ties(mains_of(script), rng)]


@cache
def _australian_networks() -> list[Path]:
    """Those that are large enough for a loop; last the ones whose mains lack a phase."""
    folders = sorted(path for path in required("low-voltage/csiro").iterdir() if path.is_dir())
    scripts = {folder: list(inlined(folder / "Master.dss")) for folder in folders}
    mains = {
        folder: mains_of(script)
        for folder, script in scripts.items()
        if sum(line.lower().startswith("new load.") for line in script) >= _LEAST_LOADS
    }
    large = (folder for folder in mains if mains[folder].number_of_edges() >= _LEAST_MAINS)
    return sorted(large, key=lambda folder: -len(mains[folder].graph["nodes"]))


def spanish(half: Half, number: int, rng: np.random.Generator) -> list[str]:
    """The half's transformers in turn, each with two of its feeders."""
    script = [_SOURCE, f"New Transformer.t buses=[mv bar] {TRANSFORMER}"]
    for letter, feeder in zip("ab", _two_feeders(half, number, rng), strict=True):
        script += spanish_commands(letter, feeder)
    return [*script, *_BASES, *_ties(mains_of(script), rng)]


def spanish_district(half: Half, numbers: Iterable[int], rng: np.random.Generator) -> list[str]:
    """Several of those on one source, without ties."""
    script = [_SOURCE]
    for number in numbers:
        script.append(f"New Transformer.t{number} buses=[mv t{number}] {TRANSFORMER}")
        for letter, feeder in zip("ab", _two_feeders(half, number, rng), strict=True):
            script += spanish_commands(f"t{number}{letter}", feeder, f"t{number}")
    return [*script, *_BASES]


def _two_feeders(half: Half, number: int, rng: np.random.Generator) -> tuple[dict[str, Any], ...]:
    transformers = list(spanish_feeders().values())[HALVES.index(half) :: 2]
    feeders = transformers[number % len(transformers)]
    pairs = list(combinations([feeder for feeder in feeders if feeder["customers"]], 2))
    sizes = np.array([sum(len(feeder["customers"]) for feeder in pair) for pair in pairs])
    excess = np.abs(sizes - sizes.clip(*_CUSTOMERS))
    return tuple(pairs[rng.choice(np.flatnonzero(excess == excess.min()))])


@cache
def spanish_feeders() -> dict[str, list[dict[str, Any]]]:
    """By transformer."""
    found = defaultdict(list)
    for path in sorted(required("low-voltage/spain").glob("*_branches.json")):
        devices = json.loads(path.with_name(path.name.replace("branches", "devices")).read_text())
        feeder = {"branches": json.loads(path.read_text()), "customers": devices["LVcustomers"]}
        found[path.name.split("_")[0]].append(feeder)
    return found


def spanish_commands(letter: str, feeder: dict[str, Any], busbar: str = "bar") -> Iterator[str]:
    """Those of one feeder, whose names start with `letter`."""

    def bus(number: int) -> str:
        return f"{letter}{number}" if number else busbar

    for branch in feeder["branches"]:
        ends = f"bus1={bus(branch['upBusId'])} bus2={bus(branch['downBusId'])}"
        cable = _cable(*conductors(branch["cableType"]), max(branch["cableLength"], 0.5))
        yield f"New Line.{letter}{branch['branchId']} {ends} {cable}"
    for one in feeder["customers"]:
        phases, kw = one["phases"], one["yearlyNetConsumption"] / _USUAL_KWH
        place = f"phases={len(phases)} bus1={'.'.join([bus(one['busId']), *map(str, phases)])}"
        size = f"kv={0.4 if len(phases) > 1 else 0.231} kw={kw:.3f} kvar={0.3 * kw:.3f}"
        yield f"New Load.{letter}{one['deviceId']} {place} {size}"


def conductors(name: str) -> tuple[float, float]:
    """The ohms per km of a phase and of the neutral, from the metal and the sections in a cable's name."""
    sections = re.findall(r"(?:\*|(?<=[LM])/)(\d+(?:,\d+)?)", name)
    mm2 = [float(text.replace(",", ".")) for text in sections]
    mm2 = mm2 or [_SERVICE_MM2 if name == "aansluitkabel" else _MAIN_MM2]
    resistivity = _OHM_MM2_PER_KM["cu" if name.endswith("Cu") else "al"]
    return resistivity / mm2[0], resistivity / mm2[-1]


def _cable(phase: float, neutral: float, metres: float, phases: int = 3) -> str:
    """With the neutral earthed at the transformer alone, these sequences give the voltages to it."""
    positive = f"r1={phase:.4f} x1={_REACTANCE} c1=0"
    zero = f"r0={phase + 3 * neutral:.4f} x0={4 * _REACTANCE} c0=0"
    return f"phases={phases} {positive} {zero} length={metres / 1000:.5f}"


def mains_of(script: list[str]) -> nx.Graph:
    """The lines on all three phases; or if those are few, on the commonest pair, named as its `nodes`."""
    by_nodes = defaultdict(list)
    for line in (line for line in script if line.lower().startswith("new line.")):
        (start, *nodes), (end, *_) = (_property(line, end).split(".") for end in ("bus1", "bus2"))
        by_nodes["".join(sorted(nodes)) or "123"].append((start, end))
    commonest = max(("123", "12", "23", "13"), key=lambda one: len(by_nodes[one]))
    found = "123" if len(by_nodes["123"]) >= _LEAST_MAINS else commonest
    return nx.Graph(by_nodes[found], nodes=found)


def _ties(mains: nx.Graph, rng: np.random.Generator) -> Iterator[str]:
    return open_ties(tie_properties(mains, _TIES, rng))


def tie_properties(mains: nx.Graph, count: int, rng: np.random.Generator) -> Iterator[str]:
    """Ties between ends of branches, each of which closes a loop of some length."""
    hops = dict(nx.all_pairs_shortest_path_length(mains))
    ends = [bus for bus, degree in mains.degree if degree == 1]
    pairs = [(one, other) for one, other in combinations(ends, 2) if other in hops[one]]
    least = min(_LEAST_LOOP, max((hops[one][other] for one, other in pairs), default=0))
    pairs = [(one, other) for one, other in pairs if hops[one][other] >= least]
    chosen = (pairs[index] for index in rng.permutation(len(pairs))[:count])
    phases = len(mains.graph["nodes"])
    nodes = "".join(f".{node}" for node in mains.graph["nodes"]) * (phases < 3)
    return (
        f"bus1={a}{nodes} bus2={b}{nodes} {_cable(*conductors(''), rng.uniform(*_TIE_METRES), phases)}"
        for a, b in chosen
    )


def _property(command: str, name: str) -> str:
    return str(re.findall(rf"(?i)\b{name}=(\S+)", command)[0])
