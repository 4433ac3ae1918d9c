"""The case that a MATPOWER `.m` file gives.

MATPOWER's distribution cases state ohms and kW, and end with statements that turn those into per unit and
MW. Readers that only pick out the matrices are wrong by these factors. So each statement that MATLAB would
reach is worked out here as it would be there, or else the file is refused at that line.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxtopo.errors import InputError
from jaxtopo.io.grids.matpower.blocks import Statement, nested
from jaxtopo.io.grids.matpower.fields import case_among, check_fields
from jaxtopo.io.grids.matpower.syntax import not_run, parse
from jaxtopo.io.grids.matpower.tokens import statements
from jaxtopo.io.grids.matpower.workspace import Workspace
from jaxtopo.io.grids.notes import located

_VERSION_1 = ("baseMVA", "bus", "gen", "branch")
"""The first outputs of a function that returns no struct."""


def read_case(text: str) -> Mapping[str, Any]:
    """The fields of the case that the file's first function returns, or that its script leaves."""
    every = [Statement(tokens, []) for tokens in statements(text)]
    body, outputs, own_names = nested(every), None, set()
    for function in (each for each in every if each.keyword == "function"):
        returned, name, arguments = _header(function)
        own_names.add(name)
        if function is every[0]:
            outputs, own_names = returned, {name, *arguments}
    if outputs is not None:
        if stray := [each for each in body if each.keyword != "function"]:
            raise InputError(f"{stray[0].place}: this is outside any function; move it before the end")
        body = body[0].body

    workspace, places = Workspace(own_names), {}
    with np.errstate(all="ignore"):
        for statement in _reached(body, workspace):
            with _at(statement):
                workspace.run(parse(statement.tokens))
            words = [token.text for token in statement.tokens[:3]]
            places[words[-1] if words[1:2] == ["."] else words[0]] = statement.place
    case = _returned(workspace.variables, outputs)
    check_fields(case, places)
    return case


def _header(function: Statement) -> tuple[list[str], str, list[str]]:
    """Its outputs, its name and its arguments."""
    kinds = [token.kind for token in function.tokens]
    split = kinds.index("=") if "=" in kinds else 0
    before, after = (
        [token.text for token in part if token.kind == "name"]
        for part in (function.tokens[:split], function.tokens[split:])
    )
    if not after:
        raise InputError(f"{function.place}: this function has no name; write function mpc = name")
    return before, after[0], after[1:]


def _reached(body: list[Statement], workspace: Workspace) -> Iterator[Statement]:
    """The plain statements in the order of MATLAB. Each must have run before the next is asked for."""
    waiting = body[::-1]
    while waiting and (statement := waiting.pop()).keyword != "return":
        if statement.keyword == "if":
            waiting += reversed(_branch(statement, workspace))
        elif not statement.keyword:
            yield statement
        elif statement.keyword != "function":
            with _at(statement):
                raise not_run(f'"{statement.keyword}" is more than arithmetic')


def _branch(block: Statement, workspace: Workspace) -> list[Statement]:
    """The statements of an `if` that count."""
    branches: list[tuple[Statement, list[Statement]]] = [(block, [])]
    for statement in block.body:
        if statement.keyword in ("elseif", "else"):
            branches.append((statement, []))
        else:
            branches[-1][1].append(statement)
    for head, body in branches:
        with _at(head):
            if head.keyword == "else" or workspace.holds(parse(head.tokens[1:])):
                return body
    return []


@contextmanager
def _at(statement: Statement) -> Iterator[None]:
    with located(statement.place):
        try:
            yield
        except RecursionError:
            raise not_run("it is nested too deeply") from None


def _returned(variables: dict[str, Any], outputs: list[str] | None) -> Mapping[str, Any]:
    if outputs is None:
        return case_among(variables)
    if outputs and isinstance(first := variables.get(outputs[0]), dict):
        return first
    return {
        field: variables[name] for field, name in zip(_VERSION_1, outputs, strict=False) if name in variables
    }
