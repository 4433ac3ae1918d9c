"""Which columns of a long table say whose a row is, and what it holds."""

import re
from collections.abc import Callable, Collection

from jaxtopo.io.meters.columns.quantities import channel_quantity, split_header
from jaxtopo.io.tables import Table
from jaxtopo.io.tables.headers import key

VAGUE_HEADERS = ("name", "id")
BUS_HEADERS = ("bus", "busname", "busid", "busindex", "node", "nodename", "nodeid", "knoten")
HOME_HEADERS = ("home", "household")
METER_HEADERS: tuple[str, ...] = ("meter", "meterid", "metername", "meternumber", "meterno", "serial")
METER_HEADERS += ("serialnumber", "meterserial", "meterserialnumber", "device", "deviceid", "entityid", "nmi")
METER_HEADERS += ("mpan", "esiid", "servicepoint", "servicepointid", "usagepoint", "meteringpoint", "zähler")
METER_HEADERS += ("zählernummer", "zählpunkt", "customer", "customerid", *VAGUE_HEADERS)
PHASE_HEADERS = ("phase", "phases", "phasing")
VALUE_HEADERS = ("value", "reading", "readvalue", "readingvalue", "intervalvalue", "val", "wert", "state")
UNIT_HEADERS = ("unit", "units", "uom", "unitofmeasure", "unitofmeasurement", "einheit")

_CHANNEL = re.compile(
    r".*(channel|kanal|obis|suffix|quantity|variable|parameter|metric|field|direction|register|statistic|"
    r"category|readingtype|measure(ment|mentname|menttype)?)(name|id|code|no|number)?"
)
_QUALITY = re.compile(r"status|quality|flag|valid|estimat|note|comment|remark")

# Row numbers are this short, and match the names of numbered buses by chance.
_FEWEST_DIGITS = 4


def share_known(table: Table, column: int, known: Callable[[str], bool], *, by_chance: bool = True) -> float:
    """The share of a column's first distinct cells that are known names, perhaps with a quantity."""
    sample = table.sample(column)
    telling = [text for text in sample if by_chance or not _could_be_count(text)]
    hits = sum(known(split_header(text, known)[0] if text[0].isalpha() else text) for text in telling)
    return hits / max(len(sample), 1)


def find_names(
    table: Table, free: Collection[int], words: Collection[str], known: Callable[[str], bool]
) -> int | None:
    """The column under one of `words`: the first that has known names, or failing that the first."""
    keys = {i: key(table.columns[i]) for i in free}
    found = [i for word in words for i, form in keys.items() if form == word]
    has_known = (i for i in found if share_known(table, i, known, by_chance=keys[i] not in VAGUE_HEADERS))
    return next(has_known, found[0]) if found[1:] else next(iter(found), None)


def find_unheaded_names(table: Table, free: Collection[int], known: Callable[[str], bool]) -> int | None:
    """The column of which most cells are known names, whatever its header."""
    shares = {i: share_known(table, i, known, by_chance=False) for i in list(free)[:20]}
    return max(shares, key=shares.__getitem__) if max(shares.values(), default=0) >= 0.5 else None


def find_channels(table: Table, free: Collection[int]) -> list[int]:
    """The columns that say what a row's value is, by their headers or their cells. The surest come first."""
    ranks = {}
    for i in list(free)[:50]:
        form, sample = key(table.columns[i]), table.sample(i)
        if form in UNIT_HEADERS:
            ranks[i] = 0
        elif _CHANNEL.fullmatch(form) and not (len(sample) > 20 and table.is_numeric(i)):
            ranks[i] = 1
        elif not _QUALITY.search(form) and sample and not table.is_numeric(i):
            meanings = [channel_quantity(text, lettered=True) for text in sample]
            if 2 * sum(bool(one.kind and not one.strange) for one in meanings) >= len(sample):
                ranks[i] = 2
    if any(key(table.columns[i]) == "field" for i in ranks):
        # InfluxDB's `_measurement` is then the name of a table.
        ranks = {i: rank for i, rank in ranks.items() if key(table.columns[i]) != "measurement"}
    return sorted(ranks, key=ranks.__getitem__)


def _could_be_count(text: str) -> bool:
    return bool(re.fullmatch(rf"\d{{1,{_FEWEST_DIGITS - 1}}}|\d+[.,]\d+", text))
