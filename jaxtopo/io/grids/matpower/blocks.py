"""The statements of a `.m` file, nested as its keywords say."""

from typing import NamedTuple

from jaxtopo.errors import InputError
from jaxtopo.io.grids.matpower.tokens import OPENERS, Token


class Statement(NamedTuple):
    """One that opens a block has the rest of that as its `body`, with any `else` but without the `end`."""

    tokens: list[Token]
    body: list["Statement"]

    @property
    def keyword(self) -> str:
        """The keyword that it starts with, if any."""
        return self.tokens[0].text if self.tokens[0].kind == "keyword" else ""

    @property
    def place(self) -> str:
        """Where it starts."""
        return f"line {self.tokens[0].line}"


def nested(statements: list[Statement]) -> list[Statement]:
    """The outermost statements, with the others put into their bodies."""
    keywords = [statement.keyword for statement in statements]
    # Either all functions of a file have an `end`, or each stops at the next.
    functions_end = keywords.count("end") > sum(word in OPENERS and word != "function" for word in keywords)
    outermost: list[Statement] = []
    opened: list[Statement] = []
    for statement, word in zip(statements, keywords, strict=True):
        inside = opened[-1].keyword if opened else ""
        if word == "function" and inside == "function" and not functions_end:
            opened.pop()
        if (word == "end" and not opened) or (word in ("else", "elseif") and inside != "if"):
            raise InputError(f'{statement.place}: this "{word}" belongs to no block; remove it')
        if word == "end":
            opened.pop()
            continue
        (opened[-1].body if opened else outermost).append(statement)
        if word in OPENERS:
            opened.append(statement)
    for statement in reversed(opened):
        if functions_end or statement.keyword != "function":
            raise InputError(f'{statement.place}: this "{statement.keyword}" has no "end"; add one')
    return outermost
