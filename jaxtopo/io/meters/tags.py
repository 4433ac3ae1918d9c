"""What the text in the rows of a table says: whose they are, and what they hold."""

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
from jaxtyping import Int

from jaxtopo.io.meters.columns.labels import UNIT_HEADERS
from jaxtopo.io.meters.columns.layout import Layout
from jaxtopo.io.meters.columns.quantities import Quantity, channel_quantity, split_header, stated_unit
from jaxtopo.io.tables import Table
from jaxtopo.io.tables.distinct import Distinct
from jaxtopo.io.tables.headers import key


class Tag(NamedTuple):
    """What a table calls a series. A lone name, such as a wide table's header, may be either, so is both."""

    bus: str
    meter: str = ""


class Label(NamedTuple):
    """What the text in a row of a long table says: whose it is, and perhaps what it holds."""

    tag: Tag
    phase: str = ""
    channels: tuple[str, ...] = ()
    said: tuple[Quantity, ...] = ()

    def quantity(self, kind: str | None = None) -> Quantity:
        """What its channels say together. Those on another kind are passed over, if any is on `kind`."""
        has_kind = kind and any(one.kind == kind for one in self.said)
        about = [one for one in self.said if not has_kind or one.kind in (kind, None, "other")]
        return reduce(or_, about, Quantity())


class Labels:
    """Numbers the distinct labels of a table, chunk by chunk."""

    def __init__(self, layout: Layout, known: Callable[[str], bool] | None) -> None:
        self._layout, self._known, self._spellings = layout, known, dict[str, str]()
        self._distinct = Distinct([*layout.labels.values(), *layout.channels])

    def add(self, chunk: Table) -> tuple[Int[np.ndarray, " rows"], list[Label]]:
        """The number of each row's label, and the labels that are new."""
        codes, fresh = self._distinct.add(chunk)
        return codes, self._labels(fresh)

    def _as_first_spelled(self, name: str) -> str:
        """Some rows may have a space that does not break, or an accent as a character of its own."""
        return self._spellings.setdefault(normalize("NFC", name).replace("\xa0", " "), name)

    def _labels(self, fresh: Table) -> list[Label]:
        texts = [fresh.text(column) for column in range(len(fresh.columns))]
        named = len(self._layout.labels)
        lettered = [bool({"B", "C"} & set(column)) for column in texts[named:]]
        is_unit = [key(header) in UNIT_HEADERS for header in fresh.columns[named:]]
        labels = []
        for row in range(len(fresh)):
            cells = dict(zip(self._layout.labels, (column[row] for column in texts), strict=False))
            channels = tuple(column[row] for column in texts[named:])
            said = [
                stated_unit(text) if unit else channel_quantity(text, lettered=letters)
                for text, unit, letters in zip(channels, is_unit, lettered, strict=True)
            ]
            tag = Tag(*(self._as_first_spelled(cells.get(role, "")) for role in Tag._fields))
            if self._known and tag.meter in ("", tag.bus) and not self._known(tag.bus):
                # Such as `sensor.mill_voltage`.
                name, meaning = split_header(tag.bus, self._known)
                if meaning.kind and name != tag.bus:
                    tag, channels = Tag(name, tag.meter and name), (*channels, tag.bus)
                    said.append(meaning)
            labels.append(Label(tag, cells.get("phase", ""), channels, tuple(said)))
        return labels
