"""The tokens of a MATLAB statement as a tree."""

from typing import NamedTuple

from jaxtopo.errors import InputError
from jaxtopo.io.grids.matpower.tokens import Token

_LEVELS = (
    *(("||",), ("&&",), ("|",), ("&",), ("==", "~=", "<", "<=", ">", ">=")),
    *((":",), ("+", "-"), ("*", "/", ".*", "./")),
)
_PRECEDENCE = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs}
_PREFIXES = ("+", "-", "~")


class Node(NamedTuple):
    """`kind` is that of a token, or `prefix`, `infix`, `range`, `all`, `field`, `index`, `list` or `row`.

    `text` is the sign, the field or the bracket. An `index` has what is indexed, and then the indices.
    """

    kind: str
    text: str = ""
    parts: tuple["Node", ...] = ()


def not_run(what: str) -> InputError:
    """The error for what MATLAB might do, but is not done here."""
    return InputError(
        f"{what}, so it is not run; correct it or, in MATPOWER, "
        "run savecase('plain.m', loadcase(...)) and give that file"
    )


def parse(tokens: list[Token]) -> Node:
    """An expression, or an `infix` of `=` between a target and one."""
    parser = _Parser(tokens)
    node = parser.expression()
    if parser.take("="):
        node = Node("infix", "=", (node, parser.expression()))
    parser.expect("")
    return node


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self._rest = [Token("", "", 0), *reversed(tokens)]

    def take(self, *kinds: str) -> Token | None:
        return self._rest.pop() if self._rest[-1].kind in kinds else None

    def expect(self, *kinds: str) -> Token:
        if token := self.take(*kinds):
            return token
        kind, text, line = self._rest[-1]
        raise not_run(f"{text[:20]!r} on line {line} is not understood" if kind else "it ends too soon")

    def expression(self, lowest: int = 0) -> Node:
        node = self._signed()
        while (level := _PRECEDENCE.get(self._rest[-1].kind, -1)) >= lowest:
            sign, parts = self._rest.pop().kind, [node, self.expression(level + 1)]
            if sign == ":" and self.take(":"):
                parts.append(self.expression(level + 1))
            node = Node("range" if sign == ":" else "infix", sign, tuple(parts))
        return node

    def _signed(self) -> Node:
        if sign := self.take(*_PREFIXES):
            return Node("prefix", sign.kind, (self._signed(),))
        node = self._operand()
        while sign := self.take("^", ".^", "'", ".'"):
            if sign.kind.endswith("'"):
                node = Node("prefix", "'", (node,))
            elif prefix := self.take(*_PREFIXES):
                # No power may follow, since MATLAB and Octave group `2^-3^4` differently.
                return Node("infix", sign.kind, (node, Node("prefix", prefix.kind, (self._operand(),))))
            else:
                node = Node("infix", sign.kind, (node, self._operand()))
        return node

    def _operand(self) -> Node:
        kind, text, _ = self.expect("number", "rows", "text", "name", "(", "[", "{")
        if kind == "(":
            node = Node("prefix", "(", (self.expression(),))
            self.expect(")")
            return node
        if kind in ("[", "{"):
            return self._list(kind, "]" if kind == "[" else "}")
        node = Node(kind, text)
        while kind == "name" and (sign := self.take(".", "(", "{")):
            if sign.kind == ".":
                node = Node("field", self.expect("name").text, (node,))
            else:
                node = Node("index", sign.kind, (node, *self._indices(")" if sign.kind == "(" else "}")))
        return node

    def _indices(self, closer: str) -> list[Node]:
        indices: list[Node] = []
        while not self.take(closer):
            if indices:
                self.expect(",")
            indices.append(Node("all") if self.take(":") else self.expression())
        return indices

    def _list(self, bracket: str, closer: str) -> Node:
        rows: list[list[Node]] = [[]]
        while not self.take(closer):
            if self.take(";"):
                rows.append([])
                continue
            unused = self._rest[-1].kind == "~" and self._rest[-2].kind in (",", closer)
            rows[-1].append(Node("name", self._rest.pop().text) if unused else self.expression())
            if self._rest[-1].kind not in (";", closer):
                self.expect(",")
        return Node("list", bracket, tuple(Node("row", "", tuple(row)) for row in rows if row))
