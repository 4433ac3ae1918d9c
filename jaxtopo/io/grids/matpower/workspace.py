"""MATLAB's variables, with the expressions that read them and the assignments that change them."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxtopo.errors import InputError
from jaxtopo.io.grids.matpower import arithmetic, indexing
from jaxtopo.io.grids.matpower.arithmetic import Matrix, Value, one_number, scalar, truths
from jaxtopo.io.grids.matpower.constants import INDEX_FUNCTIONS
from jaxtopo.io.grids.matpower.limits import Budget
from jaxtopo.io.grids.matpower.syntax import Node, not_run

_CONSTANTS = {name: value for each in INDEX_FUNCTIONS.values() for name, value in each.items()}


class Workspace:
    """The variables of one function or script.

    Args:
        own_names: The functions and arguments that the file defines, which hide MATLAB's of the same name.
    """

    def __init__(self, own_names: Collection[str]) -> None:
        self.variables: dict[str, Any] = {}
        self._own_names, self._budget = own_names, Budget()

    def run(self, statement: Node) -> None:
        """Carry out an assignment."""
        match statement:
            case Node("infix", "=", (Node("list", "[", (Node("row", _, targets),)), call)):
                outputs = INDEX_FUNCTIONS.get(self._function(call), {})
                if len(targets) > len(outputs):
                    raise not_run("it takes outputs that are not known")
                for target, output in zip(targets, outputs.values(), strict=False):
                    if target.text != "~":
                        self._assign(target, scalar(output))
            case Node("infix", "=", (Node("index", "(", (target, *indices)), Node("list", "[", ()))):
                matrix = self._matrix(target)
                self._assign(target, indexing.without(matrix, self._indices(matrix, indices), self._budget))
            case Node("infix", "=", (target, node)):
                value = self.value(node)
                self._assign(target, value if node.kind == "list" else arithmetic.copied(value, self._budget))
            case _ if self._function(statement) == "define_constants":
                self._budget.spend(100 * len(_CONSTANTS))
                self.variables |= {name: scalar(value) for name, value in _CONSTANTS.items()}
            case _:
                name = statement.parts[0].text if statement.kind == "index" else ""
                raise not_run(f'"{name or statement.text}" is not an assignment')

    def holds(self, condition: Node) -> bool:
        """As `if` judges it."""
        if not (matrix := truths(self.value(condition))).size:
            raise not_run("its condition is empty")
        self._budget.spend(matrix.size)
        return bool(matrix.all())

    def value(self, node: Node, end: int | None = None) -> Value:
        """What an expression gives, within an index whose last place is `end`."""
        budget = self._budget
        match node:
            case Node("number", text):
                return scalar(float(text.lower().replace("d", "e")))
            case Node("text", text):
                return text
            case Node("name", "end") if end is not None:
                return scalar(end)
            case Node("name", name):
                return self.variables[name] if name in self.variables else self._call(name, (), end)
            case Node("index", "(", (Node("name", name), *arguments)) if name not in self.variables:
                return self._call(name, arguments, end)
            case Node("index", "(", (source, *indices)):
                matrix = self._matrix(source)
                return indexing.picked(matrix, self._indices(matrix, indices), budget)
            case Node("field", name, (source,)):
                if not isinstance(struct := self.value(source), dict) or name not in struct:
                    raise InputError(f'there is no field "{name}" so far; correct the name, or set it first')
                return struct[name]
            case Node("prefix", "(", (part,)):
                return self.value(part, end)
            case Node("prefix", "'", (part,)):
                return self._matrix(part, end).T
            case Node("prefix", sign, (part,)):
                return arithmetic.call(sign, [self.value(part, end)], budget)
            case Node("infix", "&&" | "||" as sign, parts):
                each = (one_number(truths(self.value(part, end))) for part in parts)
                return scalar(all(each) if sign == "&&" else any(each))
            case Node("infix", sign, (left, right)) if sign != "=":
                return arithmetic.infix(sign, self.value(left, end), self.value(right, end), budget)
            case Node("range", _, parts):
                start, *step, stop = (one_number(self.value(part, end)) for part in parts)
                return arithmetic.stepped(start, step[0] if step else 1, stop, budget)
            case Node("list", bracket, rows):
                return self._list(bracket, rows, end)
        raise not_run(f'"{node.text or ":"}" is not understood in this place')

    def _list(self, bracket: str, rows: Sequence[Node], end: int | None) -> Value:
        above: list[Value] = [np.empty((0, 0), dtype=object)] if bracket == "{" else []
        for row in rows:
            if row.parts[0].kind == "rows":
                above.append(arithmetic.plain_rows(row.parts[0].text, above, self._budget))
                continue
            entries = [self.value(part, end) for part in row.parts]
            if bracket == "{":
                entries = [arithmetic.cell(entry, self._budget) for entry in entries]
            above.append(arithmetic.joined(entries, 1, self._budget) if entries[1:] else entries[0])
        return arithmetic.joined(above, 0, self._budget)

    def _function(self, node: Node) -> str:
        """The name of MATLAB's or MATPOWER's function that a node calls without arguments, if it does."""
        node = node.parts[0] if node[:2] == ("index", "(") and len(node.parts) == 1 else node
        hidden = node.text in self.variables or node.text in self._own_names
        return node.text if node.kind == "name" and not hidden else ""

    def _call(self, name: str, arguments: Sequence[Node], end: int | None) -> Value:
        if name in self._own_names:
            raise not_run(f'"{name}" is a function or an argument of this file')
        if name in _CONSTANTS:
            raise InputError(f'"{name}" has no value so far; put define_constants before this line')
        if name not in arithmetic.FUNCTIONS:
            raise not_run(f'"{name}" is neither a variable nor a function of plain arithmetic')
        return arithmetic.call(name, [self.value(each, end) for each in arguments], self._budget)

    def _matrix(self, node: Node, end: int | None = None) -> Matrix:
        return _as_matrix(self.value(node, end))

    def _indices(self, matrix: Matrix, nodes: Sequence[Node]) -> indexing.Indices:
        ends = zip(nodes, indexing.extents(matrix, len(nodes)), strict=True)
        return [None if node.kind == "all" else self.value(node, end) for node, end in ends]

    def _assign(self, target: Node, value: Value) -> None:
        if target.kind != "index":
            self._holder(target)[target.text] = value
            return
        (place, *nodes), whole = target.parts, target.text == "("
        entries = _as_matrix(value) if whole else arithmetic.cell(value, self._budget)
        holder = self._holder(place)
        matrix = _as_matrix(holder.get(place.text, np.zeros((0, 0), entries.dtype)))
        holder[place.text] = indexing.written(matrix, self._indices(matrix, nodes), entries, self._budget)

    def _holder(self, node: Node) -> dict[str, Any]:
        """The struct that has this field, or the variables. It is made if need be."""
        if node.kind == "name":
            return self.variables
        if node.kind == "field" and node.parts[0].kind != "index":
            holder, name = self._holder(node.parts[0]), node.parts[0].text
            if name not in holder or (isinstance(holder[name], np.ndarray) and not holder[name].size):
                holder[name] = {}
            if isinstance(holder[name], dict):
                return holder[name]
        raise not_run("it assigns to what is not a variable, a field or a part of a matrix")


def _as_matrix(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise not_run("it takes a text or a struct for a matrix")
    return value
