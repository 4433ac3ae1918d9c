"""The files of an export as one model. Where they describe several moments or versions, the latest holds."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from jaxtopo.errors import InputError
from jaxtopo.io.grids.cgmes.files import cim_files
from jaxtopo.io.grids.cgmes.items import Item, Model
from jaxtopo.io.grids.cgmes.profiles import Fact, Profile, Record, parse
from jaxtopo.io.grids.notes import Notes

_LABELS = ("name", "mRID", "description", "shortName")
_GENERAL = ("", "Description", "Equipment", "ConductingEquipment")
"""What a profile may call an object that another one defines."""


class _Age(NamedTuple):
    scenario: datetime
    current: bool
    version: int
    created: datetime
    is_dated: bool

    def follows(self, other: "_Age") -> bool:
        return self > other and self.is_dated == other.is_dated


def read_model(path: Path, notes: Notes) -> Model:
    """The model in a zip, a folder or one XML file."""
    with cim_files(path) as (files, others):
        profiles = list(_without_copies(map(parse, files)))
    if not profiles:
        raise InputError("it holds no CGMES model, which is XML in a namespace of iec.ch/TC57")
    notes.about("XML files that are not CIM are left out", others)
    ages, items = _ages(profiles), dict[str, Item]()
    ranks: dict[str, tuple[bool, bool, bool]] = {}
    for profile in sorted(profiles, key=ages.__getitem__, reverse=True):
        if later := _replacement(profile, items, ages):
            notes.add(f"{_described(later)} is the latest of its kind, and these are left out", profile.name)
            continue
        for record in profile.records:
            item = items.setdefault(record.mrid, Item(record.mrid, record.kind, profile, record.line))
            _classify(item, record, profile, ranks)
            for fact in record.facts:
                if (held := item.facts.setdefault(fact.key, fact)).text != fact.text:
                    _settle(item, held, fact, ages, notes)
    # By the files' names, so that the order of the grid does not hang on their dates.
    return Model({each.mrid: each for each in sorted(items.values(), key=lambda item: item.profile.name)})


def _without_copies(profiles: Iterator[Profile]) -> Iterator[Profile]:
    """Each profile once, though its zip lies beside it."""
    first: dict[tuple[str, ...], Profile] = {}
    contents: dict[Profile, set[tuple[str, str, str]]] = {}
    for profile in profiles:
        header = (profile.mrid, *map(profile.stated, ("profile", "scenarioTime", "version", "created")))
        if (twin := first.setdefault(header, profile)) is not profile and profile.mrid:
            theirs = contents[twin] = contents.get(twin) or _content(twin)
            if (ours := _content(profile)) == theirs:
                continue
            if 2 * len(ours & theirs) > min(len(ours), len(theirs)):
                raise InputError(
                    f"{twin.name} and {profile.name} have the same header, but differ in what they say of "
                    f'"{min(ours ^ theirs)[0]}"; keep the one that is right'
                )
        yield profile


def _content(profile: Profile) -> set[tuple[str, str, str]]:
    return {(record.mrid, fact.key, fact.text) for record in profile.records for fact in record.facts}


def _ages(profiles: Sequence[Profile]) -> dict[Profile, _Age]:
    superseded = {mrid for each in profiles for mrid in each.header.get("Supersedes", ())}
    return {
        each: _Age(
            each.time("scenarioTime"),
            each.mrid not in superseded,
            int(version) if (version := each.stated("version")[:18]).isdecimal() else 0,
            each.time("created"),
            each.is_dated,
        )
        for each in profiles
    }


def _replacement(profile: Profile, items: dict[str, Item], ages: dict[Profile, _Age]) -> Profile | None:
    """A later file that says again most of what this one says.

    Headers cannot tell: the files of two feeders may have the same profile and author, and any dates.
    """
    said = [
        (each.mrid, fact.key) for each in profile.records for fact in each.facts if fact.key not in _LABELS
    ]
    said = [each for each in said if each[1] == "ConductingEquipment"] or said
    held = (items[mrid].facts.get(key) for mrid, key in said if mrid in items)
    later = [fact.profile for fact in held if fact and ages[fact.profile].follows(ages[profile])]
    return later[0] if 2 * len(later) > len(said) else None


def _classify(
    item: Item, record: Record, profile: Profile, ranks: dict[str, tuple[bool, bool, bool]]
) -> None:
    """Take an object's class and place from the file that defines it."""
    rank = record.defines, record.kind not in _GENERAL, any(fact.key == "name" for fact in record.facts)
    held = ranks.setdefault(item.mrid, rank)
    if rank > held:
        item.kind, item.profile, item.line, ranks[item.mrid] = record.kind, profile, record.line, rank
    elif all(rank) and record.kind != item.kind:
        raise item.error(
            f"the {record.kind} at line {record.line} of {profile.name} has its id too; "
            "give the files of one model"
        )


def _settle(item: Item, held: Fact, other: Fact, ages: dict[Profile, _Age], notes: Notes) -> None:
    if not ages[held.profile].follows(ages[other.profile]):
        item.rivals = item.rivals or {}
        item.rivals.setdefault(other.key, []).append(other)
    elif other.key not in _LABELS:
        notes.add(f"{_described(held.profile)} overrides earlier files on", item.name)


def _described(profile: Profile) -> str:
    return f"{profile.name} ({profile.stated('scenarioTime') or 'undated'})"
