"""The variables that a MATPOWER `.m` file assigns.

MATPOWER's distribution cases state ohms and kW, and end with statements that turn those into per unit and
MW. Readers that only pick out the matrices are wrong by these factors, so the arithmetic is done here.
"""

import ast
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxtopo.errors import InputError
from jaxtopo.io.grids.notes import located

COLUMNS = {
    "bus": (
        "BUS_I",
        "BUS_TYPE",
        "PD",
        "QD",
        "GS",
        "BS",
        "BUS_AREA",
        "VM",
        "VA",
        "BASE_KV",
        "ZONE",
        "VMAX",
        "VMIN",
    ),
    "gen": ("GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS", "PMAX", "PMIN"),
    "branch": (
        *("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C"),
        *("TAP", "SHIFT", "BR_STATUS", "ANGMIN", "ANGMAX"),
    ),
}
BUS_TYPES = {"PQ": 1, "PV": 2, "REF": 3, "NONE": 4}
_CONSTANTS = {name: i + 1 for names in COLUMNS.values() for i, name in enumerate(names)} | BUS_TYPES
_FUNCTIONS = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_COMMENT = re.compile(r"""(?P<text>'[^'\n]*'|"[^"\n]*") | [%\#].* | (?P<on>\.\.\..*\n)""", re.X)
_STATEMENT = re.compile(
    r"""(?: '[^'\n]*' | "[^"\n]*" | \[[^\]]*\] | \{[^}]*\} | \([^()\n]*\) | [^;\n] )++""", re.X
)
_HARMLESS = re.compile(
    r"function\b.*|define_constants|return|end(function)?|\[[^\]]*\]\s*=\s*idx_\w+(\(\))?", re.S
)
_ASSIGNMENT = re.compile(r"(?P<name>\w+)(?P<field>\.[\w.]+)?\s*(?P<index>\([^=]*\))?\s*=(?P<value>.*)", re.S)
_CURE = "in MATPOWER, run savecase('plain.m', loadcase(...)), and give that file"


def read_variables(text: str) -> dict[str, Any]:
    """Each variable by name, with `mpc.bus` as `bus`. Those that a grid needs are there, or raise."""
    variables: dict[str, Any] = {"pi": np.pi, **_CONSTANTS}
    function = re.search(r"(?m)^\s*function\s+(\w+)\s*=", text)
    case = function[1] if function else "mpc"
    for number, statement in _statements(text):
        found = _ASSIGNMENT.fullmatch(statement)
        with located(f"line {number}"):
            if not found or (found["name"] == case and not found["field"]):
                if _HARMLESS.fullmatch(statement) or re.fullmatch(rf"{case}\s*=\s*struct(\(\))?", statement):
                    continue
                raise InputError(f'"{statement[:40]}" is more than arithmetic, so it is not run; {_CURE}')
            name = found["name"] if found["name"] != case else found["field"][1:]
            try:
                with np.errstate(all="ignore"):
                    _assign(variables, name, found["index"], found["value"].strip().replace(f"{case}.", ""))
            except (SyntaxError, LookupError, ValueError, TypeError, RecursionError) as error:
                variables.pop(name, None)
                if name in (*COLUMNS, "baseMVA"):
                    cause = (
                        error
                        if isinstance(error, InputError)
                        else f"{name} takes more than arithmetic; {_CURE}"
                    )
                    raise InputError(str(cause)) from None
    return variables


def _statements(text: str) -> Iterator[tuple[int, str]]:
    # What is cut out leaves a mark for each line break, so that lines can still be counted.
    text = re.sub(r"(?ms)^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}", lambda found: "\n" * found[0].count("\n"), text)
    text = _COMMENT.sub(lambda found: found["text"] or ("\r" if found["on"] else ""), text)
    number, position = 1, 0
    for found in _STATEMENT.finditer(text):
        number += sum(text.count(mark, position, found.start()) for mark in "\n\r")
        position = found.start()
        if statement := found[0].replace("\r", " ").strip():
            yield number, statement


def _assign(variables: dict[str, Any], name: str, index: str | None, text: str) -> None:
    if text.startswith("{"):
        variables[name] = re.findall(r"'((?:[^'\n]|'')*)'", text)
    elif index is None:
        variables[name] = np.array(_value(text, variables))
    else:
        call = _parse(f"name{index}", variables)
        assert isinstance(call, ast.Call)
        variables[name][_cells(variables[name], call, variables)] = _value(text, variables)


def _value(text: str, variables: dict[str, Any]) -> Any:
    return _evaluate(_parse(text, variables), variables)


def _parse(text: str, variables: dict[str, Any]) -> ast.expr:
    """The expression as Python would write it, with each matrix made a variable. It is never executed."""

    def named(found: re.Match[str]) -> str:
        variables[name := f"_{len(variables)}"] = _matrix(found[1], variables)
        return name

    text = re.sub(r"(?<=[(,])\s*:\s*(?=[,)])", "...", re.sub(r"\[([^\]]*)\]", named, text))
    return ast.parse(re.sub(r"\.(?=[*/^])", "", text).replace("^", "**").strip(), mode="eval").body


def _matrix(text: str, variables: dict[str, Any]) -> np.ndarray:
    def entry(word: str) -> float:
        try:
            return float(word)
        except ValueError:
            return float(np.squeeze(_value(word, variables)))

    # Spaces part entries, but for those around an operator.
    text = (
        re.sub(r"[ \t]*([*/^]|(?<=[ \t])[-+](?=[ \t]))[ \t]*", r"\1", text)
        if re.search(r"[*/^]|[-+]\s", text)
        else text
    )
    rows = [words for row in re.split(r"[;\n]", text) if (words := row.replace(",", " ").split())]
    for number, words in enumerate(rows, start=1):
        if len(words) != len(rows[0]):
            raise InputError(
                f"row {number} of this matrix has {len(words)} entries, but the first has {len(rows[0])}"
            )
    return np.array([[entry(word) for word in words] for words in rows], ndmin=2)


def _evaluate(node: ast.expr, variables: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int(value) | float(value)):
            return np.float64(value)
        case ast.Name(id=name):
            return variables[name]
        case ast.UnaryOp(op=operator, operand=operand):
            return _OPERATORS[type(operator)](_evaluate(operand, variables))
        case ast.BinOp(left=left, op=operator, right=right):
            return _OPERATORS[type(operator)](_evaluate(left, variables), _evaluate(right, variables))
        case ast.Call(func=ast.Name(id=name)) if name in variables:
            return variables[name][_cells(variables[name], node, variables)]
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return _FUNCTIONS[name](_evaluate(argument, variables))
    raise SyntaxError


def _cells(matrix: np.ndarray, call: ast.Call, variables: dict[str, Any]) -> tuple[np.ndarray, ...]:
    """What `matrix(rows, columns)` picks."""
    picked = []
    for size, node in zip(np.shape(matrix), call.args, strict=True):
        every = isinstance(node, ast.Constant) and node.value is ...
        numbers = np.arange(1, size + 1) if every else np.ravel(_evaluate(node, variables))
        if not np.isin(numbers, np.arange(1, size + 1)).all():
            raise InputError(f"an index is not a whole number from 1 to {size}; correct it")
        picked.append(numbers.astype(int) - 1)
    return np.ix_(*picked)
