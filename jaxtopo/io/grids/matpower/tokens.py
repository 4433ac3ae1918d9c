"""MATLAB text as statements of tokens, in one pass."""

import re
from typing import NamedTuple, NoReturn

from jaxtopo.errors import InputError
from jaxtopo.io.grids.matpower.limits import MAX_PARTS, check

OPENERS = frozenset({"function", "if", "for", "parfor", "while", "switch", "try"})
_ALONE = frozenset({"end", "else", "return"})
_KEYWORDS = OPENERS | _ALONE | {"elseif"}
_OCTAVE_ENDS = frozenset({"endfunction", "endif", "endfor", "endwhile", "endswitch", "end_try_catch"})
_CLOSERS = {"(": ")", "[": "]", "{": "}"}

_TOKEN = re.compile(
    r"""[ \t]*+ (?: (?P<comment> [%\#].*+ )
      | (?P<continued> \.\.\..*+\n? )
      | (?P<number> (?: \d++ (?: \.(?![*/^']|\.\.) \d*+ )? | \.\d++ ) (?: [eEdD][-+]?\d++ )? )
      | (?P<name> [A-Za-z]\w*+ )
      | (?P<sign> \.[*/^'] | [=~<>]= | \+\+ | -- | && | \|\| | [\s\S] | \Z ) )""",
    re.VERBOSE | re.ASCII,
)
_TEXT = {quote: re.compile(f"{quote}((?:[^{quote}\n]++|{quote}{quote})*+){quote}") for quote in "'\""}
_BLOCK_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)
_PLAIN = r"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+"
# Nearly all of a case is such rows, so up to a hundred of them are one token.
_PLAIN_ROWS = re.compile(
    rf"""(?: [ \t]*+ {_PLAIN} (?: (?: [ \t]*+,[ \t]*+ | [ \t]++ ) {_PLAIN} ){{0,99}}+ [ \t]*+
             (?: ;[ \t]*+ (?:[%\#].*+)?+ \n?+ | (?:[%\#].*+)?+ \n ) ){{1,100}}+""",
    re.VERBOSE | re.ASCII,
)


class Token(NamedTuple):
    """`kind` is `number`, `rows`, `text`, `name` or `keyword`, or else the sign itself."""

    kind: str
    text: str
    line: int


def statements(text: str) -> list[list[Token]]:
    """Each statement, without comments. In brackets, `,` parts all entries and `;` all rows."""
    return _Scanner(text).scan()


class _Scanner:
    def __init__(self, text: str) -> None:
        self._text, self._position, self._line, self._parts = text, 0, 1, 0
        self._statements: list[list[Token]] = []
        self._tokens: list[Token] = []
        self._brackets: list[Token] = []
        self._continued = False

    def scan(self) -> list[list[Token]]:
        while self._position < len(self._text):
            self._step()
        if self._brackets:
            self._refuse_bracket()
        self._end_statement()
        return self._statements

    def _step(self) -> None:
        last = self._tokens[-1].kind if self._tokens else ""
        inside = self._brackets[-1].kind if self._brackets else ""
        starts_row = last in ("[", "{", ";")
        if inside == "[" and starts_row and (rows := _PLAIN_ROWS.match(self._text, self._position)):
            self._tokens += Token("rows", rows[0], self._line), Token(";", ";", self._line)
            self._move(rows.end())
            return
        found = _TOKEN.match(self._text, self._position)
        assert found and found.lastgroup
        kind, word, start = found.lastgroup, found[found.lastgroup], found.start(found.lastgroup)
        spaced, listing, end = self._continued or start > self._position, inside in ("[", "{"), found.end()
        if kind == "comment":
            if self._continued and listing and not starts_row:
                self._refuse("a comment within a row that goes on leaves open where the row ends; move it")
            self._skip_comment(end)
            return
        self._continued = kind == "continued"
        follows_value = last in ("number", "text", "name", ")", "]", "}", "'", ".'")
        if word == '"' or (word == "'" and (not follows_value or (listing and spaced))):
            if not (quoted := _TEXT[word].match(self._text, start)):
                self._refuse(f"a text that starts with {word} does not end on its line; close it")
            kind, word, end = "text", quoted[1].replace(word * 2, word), quoted.end()
        kind = word if kind == "sign" else kind
        # `[a -b]` has two entries, but `[a - b]` has one.
        signed = kind in ("+", "-") and self._text[end : end + 1] not in " \t"
        if (
            listing
            and spaced
            and follows_value
            and (signed or kind in ("number", "text", "name", "~", *_CLOSERS))
        ):
            self._tokens.append(Token(",", ",", self._line))
        if kind and not self._continued:
            self._add(Token(kind, word, self._line), inside, last)
        self._move(end)

    def _add(self, token: Token, inside: str, last: str) -> None:
        kind, word, line = token
        if not inside and kind in ("\n", ";", ","):
            self._end_statement()
        elif not inside and kind == "name" and last != "." and (word in _KEYWORDS or word in _OCTAVE_ENDS):
            self._end_statement()
            self._tokens.append(Token("keyword", word := word if word in _KEYWORDS else "end", line))
            if word in _ALONE:
                self._end_statement()
        elif kind == "\n":
            if inside == "(":
                self._refuse_bracket()
            if last != ";":
                self._tokens.append(Token(";", ";", line))
        else:
            if kind in _CLOSERS:
                self._brackets.append(token)
            elif kind in _CLOSERS.values():
                if not inside:
                    self._refuse(f'"{kind}" closes nothing; remove it')
                if kind != _CLOSERS[inside]:
                    self._refuse_bracket()
                self._brackets.pop()
            self._tokens.append(token)

    def _skip_comment(self, end: int) -> None:
        mark, line = _BLOCK_MARK.match(self._text, self._position), self._line
        depth = int(bool(mark and mark[1] == "{"))
        self._move(end)
        while depth:
            if not (mark := _BLOCK_MARK.search(self._text, self._position)):
                self._refuse('"%{" is never closed; end the comment with a line "%}"', line)
            depth += 1 if mark[1] == "{" else -1
            self._move(mark.end())

    def _move(self, end: int) -> None:
        self._line += self._text.count("\n", self._position, end)
        self._position = end
        self._parts += 1
        if self._parts > MAX_PARTS:
            check(self._parts, MAX_PARTS, "words and signs besides its rows of plain numbers")

    def _end_statement(self) -> None:
        if self._tokens:
            self._statements.append(self._tokens)
            self._tokens = []

    def _refuse_bracket(self) -> NoReturn:
        kind, _, line = self._brackets[-1]
        self._refuse(f'"{kind}" is never closed; add its "{_CLOSERS[kind]}"', line)

    def _refuse(self, cause: str, line: int = 0) -> NoReturn:
        raise InputError(f"line {line or self._line}: {cause}")
