"""A CGMES model as a grid."""

import cmath
import math
import warnings
from pathlib import Path
from typing import Any

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Supply
from jaxtopo.io.grids.cgmes.files import load_network
from jaxtopo.io.grids.cgmes.nodes import Nodes, is_terminal, names
from jaxtopo.io.grids.draft import Draft
from jaxtopo.io.grids.imported import ImportedGrid
from jaxtopo.io.grids.rows import Row, rows
from jaxtopo.io.grids.sequences import Series, Siemens, passive_star, usual_windings

_CLASS = "CGMES.originalClass"
_TRANSFORMERS = ("2_windings_transformers", "3_windings_transformers")
_UNMODELLED = ("batteries", "static_var_compensators", "hvdc_lines")
_TABLES = (
    *("voltage_levels", "bus_breaker_view_buses", "busbar_sections", "switches", "lines", "boundary_lines"),
    *(*_TRANSFORMERS, "ratio_tap_changers", "loads", "generators", "shunt_compensators", *_UNMODELLED),
)


def from_cgmes(path: Path) -> ImportedGrid:
    """The grid in a zip, a folder or an XML file."""
    draft = Draft()
    model = _Model(load_network(path, draft.notes), draft)
    model.add_injections()
    model.add_lines()
    model.add_transformers()
    return draft.finish()


class _Model:
    def __init__(self, network: Any, draft: Draft) -> None:
        with warnings.catch_warnings():
            # Newer versions have second names for some columns, and warn of the first.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._tables = {name: getattr(network, f"get_{name}")(all_attributes=True) for name in _TABLES}
        self._draft, self._nodes = draft, Nodes(network, self._tables, draft)
        priorities, slacks = map(network.get_extensions, ("referencePriorities", "slackTerminal"))
        self._references = {*priorities.index[priorities["priority"] > 0], *slacks["element_id"]}

    def _named(self, *tables: str) -> list[tuple[str, Row]]:
        elements = [row for table in tables for row in rows(self._tables, table)]
        return list(zip(names(elements).values(), elements, strict=True))

    def _connected(self, *tables: str) -> list[tuple[str, Row, str]]:
        placed = ((name, row, *self._nodes.terminal(row)) for name, row in self._named(*tables))
        return [(name, row, bus) for name, row, bus, connected in placed if connected]

    def _ends(self, row: Row) -> tuple[tuple[str, str], bool]:
        (start, one), (end, other) = (self._nodes.terminal(row, side) for side in "12")
        return (start, end), one and other

    def add_injections(self) -> None:
        draft, injections = self._draft, self._connected("loads", "generators")
        sources = self._sources(injections)
        for name, row, bus in injections:
            holds = row.cells.get("voltage_regulator_on", False)
            drawn = 1000 * complex(row.number("p0", 0), row.number("q0", 0))
            given = 1000 * complex(row.number("target_p", 0), row.number("target_q", 0))
            if row.index in sources:
                here = holds and row.cells["regulated_bus_id"] == row.cells["bus_id"]
                voltage = row.positive("target_v") / draft.kv[bus] if here else 1
                draft.add_source(name, bus, Supply(voltage_pu=voltage))
            elif row.table == "loads" and row.cells.get(_CLASS) != "EnergySource":
                draft.add_load(bus, {"abc": drawn}, name)
            else:
                draft.add_generator(name, bus, {"abc": given - drawn}, holds_voltage=holds)
        for name, row, bus in self._connected("shunt_compensators"):
            draft.add_shunt(
                name, bus, 1000 * complex(row.number("g", 0), -row.number("b", 0)) * draft.kv[bus] ** 2
            )
        unmodelled = (name for name, _ in self._named(*_UNMODELLED))
        draft.notes.about("Storage, DC links and power-electronic devices are left out", unmodelled)

    def _sources(self, injections: list[tuple[str, Row, str]]) -> set[int | str]:
        """The external networks. Without any, what stands for the grid above, at the highest voltage."""
        kinds = {row.index: row.cells.get(_CLASS) for _, row, _ in injections}
        if external := {index for index, kind in kinds.items() if kind == "ExternalNetworkInjection"}:
            return external

        def rank(row: Row, bus: str) -> tuple[float, ...]:
            holds = row.cells.get("voltage_regulator_on", False)
            size = row.cells.get("max_p", 0) if kinds[row.index] == "SynchronousMachine" else math.inf
            eligible = holds or kinds[row.index] in ("EquivalentInjection", "EnergySource")
            return row.index in self._references, eligible, self._draft.kv[bus], holds, size

        best = max((rank(row, bus) for _, row, bus in injections), default=())
        found = {row.index: name for name, row, bus in injections if rank(row, bus) == best}
        cure = "connect an ExternalNetworkInjection at each substation"
        if not any(best[:2]):
            raise InputError(f"the model has no source; {cure}")
        if not best[0] and math.isfinite(best[-1]):
            found = dict([*found.items()][:1])
        elif len(found) > 1 and not (best[0] or best[3]):
            raise InputError(f"any of {some(found.values())} could be the source; {cure}")
        self._draft.notes.add("Without an ExternalNetworkInjection, these count as sources", *found.values())
        return set(found)

    def add_lines(self) -> None:
        draft = self._draft
        for name, row in self._named("lines", "boundary_lines"):
            if row.table == "lines":
                ends, closed = self._ends(row)
                start, end = (complex(row.number(f"g{side}"), row.number(f"b{side}")) for side in "12")
            else:
                ends, closed = self._boundary(row)
                start, end = complex(row.number("g"), row.number("b")), 0j
            # A conductor joins volts, whatever the nominal voltages of its ends.
            ratio = draft.kv[ends[0]] / draft.kv[ends[1]]
            shunts = Siemens(start, start), Siemens(end, end)
            series = Series(complex(row.number("r"), row.number("x")) * ratio**2, None, ratio, shunts)
            draft.add_line(f"line:{name}", ends, series, closed=closed)
        for name, row in self._named("switches"):
            if not is_terminal(row):
                ends, closed = self._ends(row)
                draft.add_branch(
                    f"switch:{name}", ends, Series(0j), closed=closed and not row.cells["open"], switch=True
                )

    def _boundary(self, row: Row) -> tuple[tuple[str, str], bool]:
        """The ends of a line to another operator. If that one's part is missing, it is a load."""
        bus, connected = self._nodes.terminal(row)
        far = f"boundary:{row.cells.get('pairing_key') or row.index}"
        if far not in self._draft.kv:
            self._draft.add_bus(far, self._draft.kv[bus])
        if not row.cells["paired"]:
            self._draft.add_load(far, {"abc": 1000 * complex(row.number("p0", 0), row.number("q0", 0))})
        return (bus, far), connected

    def add_transformers(self) -> None:
        changers = (row for row in rows(self._tables, "ratio_tap_changers") if row.cells["regulating"])
        regulated = {(row.index, row.cells["side"]) for row in changers}
        for name, row in self._named(*_TRANSFORMERS):
            name = f"transformer:{name}"
            if row.table == _TRANSFORMERS[0]:
                ends, closed = self._ends(row)
                series = self._winding(name, row, "", ends)
                self._draft.add_branch(
                    name,
                    ends,
                    series,
                    closed=closed,
                    transformer=True,
                    regulator=(row.index, "") in regulated,
                )
                continue
            self._draft.add_bus(name, row.positive("rated_u0"))
            terminals = [self._nodes.terminal(row, side) for side in "123"]
            z1, z2, z3 = (_impedance(row, side) / row.number("rated_u0") ** 2 for side in "123")
            legs = passive_star(name, z1 + z2, z1 + z3, z2 + z3, self._draft.notes)
            for side, word, (bus, closed), leg in zip(
                "123", ("ONE", "TWO", "THREE"), terminals, legs, strict=True
            ):
                self._draft.add_branch(
                    f"{name}:{side}",
                    (bus, name),
                    self._winding(name, row, side, (bus, name)),
                    leg * self._draft.kv[bus] ** 2,
                    closed=closed,
                    transformer=True,
                    regulator=(row.index, word) in regulated,
                )

    def _winding(self, name: str, row: Row, side: str, ends: tuple[str, str]) -> Series:
        """PowSyBl's model: a ratio of volts, then the core, then ohms at the second bus."""
        rho, lead = row.positive(f"rho{side}"), row.number(f"alpha{side}")
        core = complex(row.number(f"g{side}_at_current_tap"), row.number(f"b{side}_at_current_tap"))
        base_ratio = self._draft.kv[ends[0]] / self._draft.kv[ends[1]]
        return Series(
            _impedance(row, side) * base_ratio**2,
            ratio=cmath.rect(rho * base_ratio, math.radians(lead)),
            shunts=(Siemens(core * rho**2), Siemens()),
            windings=usual_windings(name, lead, self._draft.phase_notes) if not side else ("yn", "yn"),
        )


def _impedance(row: Row, side: str) -> complex:
    return complex(row.number(f"r{side}_at_current_tap"), row.number(f"x{side}_at_current_tap"))
