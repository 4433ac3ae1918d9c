"""A CGMES model as a grid."""

from pathlib import Path

import numpy as np

from jaxtopo.errors import InputError
from jaxtopo.io.grids.cgmes.buses import Buses
from jaxtopo.io.grids.cgmes.clocks import shifted
from jaxtopo.io.grids.cgmes.injections import (
    GENERATORS,
    LOADS,
    SHUNTS,
    add_injections,
    add_shunts,
    injections,
)
from jaxtopo.io.grids.cgmes.items import Model
from jaxtopo.io.grids.cgmes.lines import LINES, add_branch, lines
from jaxtopo.io.grids.cgmes.model import read_model
from jaxtopo.io.grids.cgmes.sources import add_sources, choose_sources
from jaxtopo.io.grids.cgmes.switches import SWITCHES, switches
from jaxtopo.io.grids.cgmes.transformers import EARTHINGS, transformers
from jaxtopo.io.grids.draft import Draft
from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.grids.notes import located

_PLACES = ("BusbarSection", "Junction", "Connector", "Clamp", "Ground")
_KNOWN = {*LINES, *SWITCHES, "PowerTransformer", *LOADS, *GENERATORS, *SHUNTS, *EARTHINGS, *_PLACES}
_DISTRIBUTION = (
    *("ACLineSegmentPhase", "SwitchPhase", "EnergyConsumerPhase", "EnergySourcePhase"),
    *("ShuntCompensatorPhase", "LinearShuntCompensatorPhase", "NonlinearShuntCompensatorPhase"),
    *("PowerElectronicsConnectionPhase", "PerLengthPhaseImpedance", "PerLengthSequenceImpedance"),
    *("WireSpacingInfo", "TransformerTank", "TransformerTankEnd", "TransformerMeshImpedance"),
    *("TransformerStarImpedance", "TransformerCoreAdmittance"),
)
"""Classes without terminals that change what they belong to."""


def from_cgmes(path: Path) -> ImportedGrid:
    """The grid in a zip, a folder or an XML file."""
    draft = Draft()
    model = read_model(path, draft.notes)
    _require_cgmes(model)
    buses = Buses(model, draft)
    _require_known(model, buses, draft)
    found = list(injections(model, buses))
    unshifted = [(each, 0.0) for each in (*lines(model, buses, draft), *switches(model, buses, draft))]
    stated = [*unshifted, *transformers(model, buses, draft)]
    sources = dict.fromkeys(choose_sources(model, buses, draft, found))
    branches, lags = shifted(stated, [each.place.bus for each in sources], draft.phase_notes)
    add_sources(model, buses, draft, sources, branches, lags)
    add_injections(model, buses, draft, (each for each in found if each not in sources), branches)
    add_shunts(model, buses, draft)
    for branch in branches:
        # What overflows is refused as not finite.
        with located(branch.name), np.errstate(all="ignore"):
            add_branch(draft, branch)
    return draft.finish()


def _require_cgmes(model: Model) -> None:
    for item in model.of(*_DISTRIBUTION):
        raise item.error(
            "this is CIM for distribution (IEC 61968) and not CGMES; "
            "export it as CGMES, or convert it to OpenDSS, as CIMHub does"
        )
    terminals = [each for each in model.of("Terminal") if "ConductingEquipment" in each.facts]
    if not terminals:
        raise InputError(
            "it has no equipment (EQ) profile; give the folder or zip with all of the model's files"
        )


def _require_known(model: Model, buses: Buses, draft: Draft) -> None:
    for item in model.items.values():
        if item.kind == "MutualCoupling":
            draft.phase_notes.add("The coupling between lines in the zero sequence is left out", item.name)
        elif item.kind not in _KNOWN and model.terminals(item):
            if buses.in_service(item):
                raise item.error(
                    "this class of equipment is not read; export it as a line, switch, transformer, load, "
                    "generator or shunt of CGMES"
                )
            draft.notes.add("Equipment of unknown classes that is out of service is left out", item.name)
