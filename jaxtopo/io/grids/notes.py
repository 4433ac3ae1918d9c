"""How a reader tells of what it assumed, and of where it failed."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from jaxtopo.errors import InputError, some
from jaxtopo.support.text import printable


class Notes:
    """Remarks on elements, gathered so that each kind of remark is made once."""

    def __init__(self) -> None:
        self._names: dict[str, dict[str, None]] = {}

    def add(self, remark: str, *names: str) -> None:
        """Make a remark, given without its full stop, about these elements or about the whole model."""
        self._names.setdefault(remark, {}).update(dict.fromkeys(names))

    def about(self, remark: str, names: Iterable[str]) -> None:
        """Make a remark about these elements, if there are any."""
        for name in names:
            self.add(remark, name)

    def __iter__(self) -> Iterator[str]:
        for remark, names in self._names.items():
            yield printable(f"{remark}: {some(names)}." if names else f"{remark}.")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` before the message of any `InputError` raised inside, and make one of a lack of room."""
    try:
        yield
    except InputError as error:
        raise InputError(printable(f"{place}: {error}")) from None
    except (OverflowError, ZeroDivisionError):
        raise InputError(
            printable(f"{place}: a number is far too large or too small; check the units")
        ) from None
    except MemoryError:
        cure = "too large for the memory at hand; free some, or export a smaller part of the grid"
        raise InputError(printable(f"{place}: {cure}")) from None
