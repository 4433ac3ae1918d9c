"""The error that bad input raises, and the pieces of its messages."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and, where there is one, the cure."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a `name` that is not among `known`, with the nearest match or the choices."""
    choices = list(known)
    close = difflib.get_close_matches(name, choices, n=1)
    hint = f'did you mean "{close[0]}"?' if close else f"choose from {some(choices, 12)}"
    return InputError(f'unknown {kind} "{name}"; {hint}')


def some(names: Iterable[object], limit: int = 5) -> str:
    """The first few names, quoted, and a count of the rest."""
    quoted = [f'"{name}"' for name in names]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest
