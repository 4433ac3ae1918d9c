"""Which variable is the case, and which of its fields cannot be left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtopo.errors import InputError

_THREE_PHASE = ("bus3p", "buslink", "line3p", "xfmr3p", "load3p", "gen3p", "shunt3p")
_REFUSED = dict.fromkeys(_THREE_PHASE, "three-phase elements") | {
    **dict.fromkeys(("busdc", "convdc", "branchdc", "dcbus", "dcconv", "dcbranch"), "a DC grid"),
    **dict.fromkeys(("switch", "breaker"), "switches of another tool"),
    "userfcn": "functions that change the case when it is solved",
}
KNOWN = frozenset(
    {
        *("version", "baseMVA", "bus", "gen", "branch", "bus_name", "dcline", "gencost", "dclinecost"),
        *("areas", "gentype", "genfuel", "order", "et", "success", "iterations", "freq", "basekVA", "lc"),
        *_REFUSED,
    }
)
"""The fields that are read, that are refused, or that have no bearing on the grid."""


def case_among(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """`mpc`, or else the only struct with buses, or else the variables themselves."""
    structs = {name: each for name, each in variables.items() if isinstance(each, dict) and "bus" in each}
    if len(structs) > 1 and "mpc" not in structs:
        raise InputError(f"it holds {len(structs)} cases; save one of them alone")
    return structs.get("mpc") or next(iter(structs.values()), variables)


def check_fields(case: Mapping[str, Any], places: Mapping[str, str]) -> None:
    """Refuse a case with parts that the grid would lack. `places` tells where fields were last set."""
    for name, what in _REFUSED.items():
        if has_entries(case.get(name)):
            place = f"{places[name]}: " if name in places else ""
            raise InputError(
                f'{place}"{name}" holds {what}, which cannot be read; '
                "state that part in bus, gen and branch, or give the grid in another format"
            )
    if isinstance(order := case.get("order"), dict) and str(order.get("state")) == "i":
        raise InputError("ext2int has renumbered its buses and dropped open branches; save int2ext(mpc)")


def has_entries(value: Any) -> bool:
    """Whether a field is there and not empty."""
    return bool(value) if value is None or isinstance(value, dict | list | str) else bool(np.size(value))
