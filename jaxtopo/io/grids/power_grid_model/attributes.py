"""The components and attributes that are understood, so that no other is left out unseen."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxtopo.errors import InputError
from jaxtopo.io.grids.rows import Tables

_BRANCH = "from_node to_node from_status to_status"
_TAPS = "tap_side tap_pos tap_min tap_max tap_nom tap_size"
_POWERS = "node status type p_specified q_specified"


def _each(template: str, parts: str) -> str:
    return " ".join(template.replace("#", part) for part in parts.split())


_UNDERSTOOD = {
    "node": "u_rated",
    "line": f"{_BRANCH} i_n {_each('r# x# c# tan#', '0 1')}",
    "asym_line": f"{_BRANCH} i_n c0 c1 {_each('r_# x_# c_#', 'aa ba bb ca cb cc')} "
    + _each("r_n# x_n#", "a b c n"),
    "link": _BRANCH,
    "generic_branch": f"{_BRANCH} r1 x1 g1 b1 k theta sn",
    "transformer": f"{_BRANCH} {_TAPS} u1 u2 sn clock {_each('# #_zero_sequence', 'i0 p0')} "
    f"{_each('# #_min #_max', 'uk pk')} {_each('winding_# r_grounding_# x_grounding_#', 'from to')}",
    "three_winding_transformer": f"{_TAPS} i0 p0 clock_12 clock_13 "
    f"{_each('node_# status_# u# sn_# winding_# r_grounding_# x_grounding_#', '1 2 3')} "
    + _each("# #_min #_max", _each("uk_# pk_#", "12 13 23")),
    "source": "node status u_ref u_ref_angle sk rx_ratio z01_ratio",
    "shunt": "node status g1 b1 g0 b0",
    **dict.fromkeys(("sym_load", "asym_load", "sym_gen", "asym_gen"), _POWERS),
}
_NO_PART_OF_THE_GRID = ("sensor", "fault", "transformer_tap_regulator", "voltage_regulator")


def check_understood(document: Mapping[str, Any], tables: Tables) -> None:
    """Refuse what a later version of the format has added, and attributes that are misspelt."""
    for kind, table in tables.items():
        if kind.endswith(_NO_PART_OF_THE_GRID) or not len(table):
            continue
        if kind not in _UNDERSTOOD:
            raise InputError(f'the component "{kind}" is not known; state it with other components')
        known = {"id", *_UNDERSTOOD[kind].split()}
        unknown = [name for name in table if name not in known and table[name].explode().notna().any()]
        if kind != "node":
            unknown += (name for name in _stated(document, kind) if name not in table)
        if unknown:
            raise InputError(
                f'{kind}: the attribute "{unknown[0]}" is not known, and may change the grid; '
                "correct its name, or remove it"
            )


def _stated(document: Mapping[str, Any], kind: str) -> Iterator[str]:
    """The library skips attributes that it lacks. Converters add labels so, as texts or with capitals."""
    header = document["attributes"].get(kind, ())
    for element in document["data"][kind]:
        for name, value in (
            element.items() if isinstance(element, dict) else zip(header, element, strict=False)
        ):
            if name.islower() and isinstance(value, int | float):
                yield name
