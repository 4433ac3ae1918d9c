"""The words of which headers and the names of channels are made, and how a text splits into them."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple
from unicodedata import normalize

Kind = Literal["voltage", "p", "q"]
POWERS: tuple[Kind, ...] = ("p", "q")


class Unit(NamedTuple):
    """`size` is in volts, in kW or kvar, or in kWh or kvarh."""

    name: str
    kind: Kind
    size: float
    energy: bool = False

    def converts_to(self, other: "Unit") -> bool:
        """Whether the two differ only by a known factor."""
        return (self.kind, self.energy, self.name == "pu") == (other.kind, other.energy, other.name == "pu")


_ALL_UNITS = [
    *(Unit(name, "voltage", size) for name, size in (("pu", 1), ("V", 1), ("kV", 1e3), ("mV", 1e-3))),
    *(
        Unit(prefix + name + hours, kind, size, bool(hours))
        for name, kind in zip(("W", "var"), POWERS, strict=True)
        for prefix, size in (("", 1e-3), ("k", 1), ("M", 1e3))
        for hours in ("", "h")
    ),
]
UNITS = {unit.name.lower(): unit for unit in _ALL_UNITS}

# For each role, the words that have each value.
_WORDS = {
    "kind": {
        "voltage": "voltage voltages spannung spanning spenning tension tensione voltaje vm volt volts",
        "p": "power load demand consumption usage leistung verbrauch puissance potencia currently",
        "energy": "energy energie energia arbeit",
        "q": "reactive react blind reactiva",
    },
    "symbol": {"voltage": "u v", "p": "p pt", "q": "q qt", "other": "i f"},
    "other": {
        "quantity": "current currents strom amp amps ampere amperes ka hz frequency freq frequenz pf cos "
        "factor apparent schein kva kvah mva vah temperature temp gas water cost price solar pv generation "
        "aprt generated production produced yield erzeugung",
        "aspect": "min minimum max maximum std stddev nominal nom rated base ref setpoint limit angle ang "
        "deg thd harmonic flicker unbalance imbalance deviation drop sag sags swell swells dip dips count "
        "status flag quality alarm event level class ratio multiplier battery dc unit uom type id date time "
        "fund fundamental forecast predicted",
    },
    "unit": {name: name for name in UNITS if name != "v"},
    "flow": {
        "import": "import imported imports delivered del forward fwd consumed purchased bezug afname "
        "positive lag lagging inductive",
        "export": "export exported exports received rec returned return ret reverse rev feedin injection "
        "injected surplus sold einspeisung teruglevering negative lead leading capacitive",
        "net": "net",
    },
    # These overrule a verb: what is delivered to the grid is exported.
    "side": {"import": "fromgrid", "export": "togrid"},
    "register": {"": "register cumulative cum accumulated counter index stand zahlerstand zaehlerstand"},
    "tariff": {word: word for word in ("t1", "t2", "t3", "t4", "ht", "nt", "day", "night", "high", "low")}
    | {"peak": "peak onpeak", "offpeak": "offpeak", "shoulder": "shoulder midpeak"},
    "phase": {symbol: symbol for symbol in "abcrsty123"} | {"r": "r red", "y": "y yellow", "b": "b blue"},
    "neutral": {"": "n neutral"},
    "filler": {
        "": "reading readings read value values avg average mean mittelwert rms magnitude mag measured meter "
        "total sum bus node in to of l ll ln line phase ph active act real wirk instantaneous instant inst "
        "grid mains supply netz interval ac electric electricity sensor tariff tarif rate input"
    },
}
_WORDS["unit"] |= {"kv": "kv kilovolt kilovolts", "pu": "pu perunit"}
_WORDS["unit"] |= {"w": "w watt watts", "kw": "kw kilowatt kilowatts", "kwh": "kwh kilowatthours"}
_MEANINGS = {
    word: (role, value)
    for role, values in _WORDS.items()
    for value, spellings in values.items()
    for word in spellings.split()
}
_PHRASES = {
    re.compile(rf"(?<![^\W_])(?:{phrase})(?![^\W_])", re.IGNORECASE): word
    for phrase, word in {
        r"p\.u|per[ _-]unit": "pu",
        r"(feed)[ _-](in)|(on|off|mid)[ _-](peak)": r"\1\2\3\4",
        r"(in)?to[ _-](the[ _-])?(grid|network)|out|sent": "togrid",
        r"from[ _-](the[ _-])?(grid|network)": "fromgrid",
        r"(5|10|15|30|60)[ _-]?min(utes?)?": "interval",
        r"ct[ _-]?(\d)": r"\1",
        r"(total_act(_ret)?)$": r"\1_energy",
        r"([km]?(?:w|var)h?)-(?= *([(\[)\]]|L\d|$))|^-([km]?(?:w|var)h?)": r"\1\3 togrid",
    }.items()
}
_LONGEST_WORD = 40
_CAMEL = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")

Word = tuple[str, str]
"""A role and a value. A word that is not known has the role `"strange"`."""


def words_of(text: str) -> list[Word]:
    """The words of `text`, which may be run together as in `UL1avg`."""
    text = normalize("NFKC", text)
    for phrase, word in _PHRASES.items():
        text = phrase.sub(word, text)
    words: list[Word] = []
    for run in re.findall(r"[^\W_]+", text):
        for part in [run] if _split(run.lower()) else _CAMEL.split(run):
            words += _split(part.lower()) or _compound(part.lower())
    return words


def _compound(run: str) -> list[Word]:
    """A word that is not known may end in one that is, as `Leiterspannung` does."""
    ends = (_MEANINGS.get(run[cut:]) for cut in range(max(len(run) - _LONGEST_WORD, 3), len(run) - 4))
    return [("strange", run), *[end for end in ends if end and end[0] in ("kind", "other")][:1]]


@lru_cache(maxsize=4096)
def _split(run: str) -> tuple[Word, ...]:
    """The fewest known words that spell `run`; none if it cannot be done."""
    run = run.replace("ä", "a").replace("ó", "o").replace("é", "e")
    if run in _MEANINGS:
        return (_MEANINGS[run],)
    ways = [
        (_MEANINGS[run[:cut]], *rest)
        for cut in range(len(run) - 1 if len(run) <= _LONGEST_WORD else 0, 0, -1)
        if run[:cut] in _MEANINGS and (rest := _split(run[cut:]))
    ]
    return min(ways, key=len, default=())
