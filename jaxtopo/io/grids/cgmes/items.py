"""Checked access to the objects of a model."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from jaxtopo.errors import InputError
from jaxtopo.io.grids.cgmes.profiles import Fact, Profile

_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


@dataclass(eq=False, slots=True)
class Item:
    """One object, with what all files say of it.

    Attributes:
        profile: The file that defines it, at `line`.
        facts: The first value of each property.
        rivals: Further values of a property, where nothing tells which of them holds.
    """

    mrid: str
    kind: str
    profile: Profile
    line: int
    facts: dict[str, Fact] = field(default_factory=dict)
    rivals: dict[str, list[Fact]] | None = None

    @property
    def name(self) -> str:
        """Its name, which others may have too, or else its id."""
        return self.facts["name"].text if "name" in self.facts else self.mrid

    def error(self, problem: str, key: str = "") -> InputError:
        """The error for a problem with it, or with one of its properties."""
        place = self.facts.get(key, self)
        return InputError(f'{place.profile.name}, line {place.line}: {self.kind} "{self.name}": {problem}')

    def first(self, *keys: str) -> str:
        """The first of these properties that it has, or else the first. Tools write NaN for no value."""
        stated = (key for key in keys if key in self.facts and self.facts[key].text.lower() != "nan")
        return next(stated, keys[0])

    def texts(self, key: str) -> list[str]:
        """Each value of a property that may have many."""
        facts = [self.facts[key], *(self.rivals or {}).get(key, ())] if key in self.facts else []
        return list(dict.fromkeys(fact.text for fact in facts))

    def text(self, key: str) -> str:
        """A property's only value, or nothing."""
        if (fact := self.facts.get(key)) is None:
            return ""
        if self.rivals and key in self.rivals:
            other = self.rivals[key][0]
            raise self.error(
                f'{key} is "{fact.text}", but "{other.text}" at line {other.line} of {other.profile.name}, '
                "and no header tells which is later; give the files of one model at one time",
                key,
            )
        return fact.text

    def choice(self, key: str) -> str:
        """The value of an enumeration, such as `Yn` for `WindingConnection.Yn`."""
        return self.text(key).rpartition(".")[2]

    def has(self, key: str) -> bool:
        """Whether it states a number for this."""
        return self.text(key).lower() not in ("", "nan")

    def number(self, key: str, default: float | None = None) -> float:
        """A finite number, which must be there unless there is a default."""
        if not self.has(key):
            if default is None:
                raise self.error(f"{key} is missing; export the model with it")
            return default
        try:
            if math.isfinite(number := float(self.text(key))):
                return number
        except ValueError:
            pass
        raise self.error(f'{key} is "{self.text(key)}"; give it a finite number, with a decimal point', key)

    def positive(self, key: str) -> float:
        """A number above zero."""
        if (number := self.number(key)) <= 0:
            raise self.error(f"{key} must be positive, not {number:g}", key)
        return number

    def pair(self, real: str, imaginary: str, default: float | None = 0.0) -> complex:
        """Two properties as one number, such as `r` and `x`."""
        return complex(self.number(real, default), self.number(imaginary, default))

    def flag(self, *keys: str) -> bool | None:
        """The first of these properties that it states, as true or false."""
        if not (text := self.text(key := self.first(*keys))):
            return None
        if text.lower() not in _TRUTHS:
            raise self.error(f'{key} is "{text}"; make it true or false', key)
        return _TRUTHS[text.lower()]


class Model:
    """The objects of a model, and the links among them."""

    def __init__(self, items: dict[str, Item]) -> None:
        self.items = items
        self._referrers: dict[str, dict[str, list[Item]]] = {}

    def of(self, *kinds: str) -> list[Item]:
        """The objects of these classes, in the order of the files."""
        return [item for item in self.items.values() if item.kind in kinds]

    def find(self, item: Item, key: str) -> Item | None:
        """The object that a property refers to, if the files have it."""
        return self.items.get(item.text(key))

    def linked(self, item: Item, key: str) -> Item | None:
        """The object that a property refers to, which the files must have if it is stated."""
        if (mrid := item.text(key)) and mrid not in self.items:
            raise item.error(f'its {key} "{mrid}" is in none of the files; give all of the model\'s', key)
        return self.items.get(mrid)

    def referring(self, key: str, target: Item) -> list[Item]:
        """The objects whose property refers to this one."""
        if key not in self._referrers:
            self._referrers[key] = defaultdict(list)
            for item in (each for each in self.items.values() if key in each.facts):
                for mrid in item.texts(key):
                    self._referrers[key][mrid].append(item)
        return self._referrers[key].get(target.mrid, [])

    def terminals(self, equipment: Item) -> list[Item]:
        """Its terminals, in their order."""
        found = (each for each in self.referring("ConductingEquipment", equipment) if each.kind == "Terminal")
        return sorted(found, key=lambda terminal: terminal.number("sequenceNumber", 0))


def names(items: Iterable[Item]) -> dict[Item, str]:
    """For each object, its name if no other has that, and else its id. Ids are mostly UUIDs."""
    stated = {item: item.name for item in items}
    counts = Counter([*stated.values(), *(item.mrid for item, name in stated.items() if item.mrid != name)])
    return {item: name if counts[name] == 1 else item.mrid for item, name in stated.items()}
