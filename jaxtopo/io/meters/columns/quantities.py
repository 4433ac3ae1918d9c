"""What a header or the name of a channel says about its numbers."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, cast

from jaxtopo.io.meters.columns.vocabulary import UNITS, Kind, Unit, words_of
from jaxtopo.io.tables.headers import bracketed, without_brackets

_PHASES = re.compile(r"[abc]{1,3}|[123]{1,3}|[rst]{1,3}|[ryb]{1,3}|")
_OBIS = re.compile(r"(?<![\d.])(1[-._][01][:._])?(\d\d?)[._](\d\d?)[._](\d{1,3})([.*_]255)?(?![\d.])")
_SIGNED = re.compile(r"(?<![^\W_])(?:([APQR])([+-])|([+-])([APQR]))(?![^\W_])")
# Shelly's meters name no unit in their fields, and count in W, Wh and varh.
_SHELLY = re.compile(r"(?<![^\W_])([abc]|total|lag|lead)_(re)?act(_ret)?(_energy|_power|$)", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"%|(?<![^\W_])VA(?![^\W_])|(?i:load|demand) ?[(\[](A)[)\]]")
_SIGNED_WORDS = {"A": "energy", "P": "power", "R": "reactive energy", "Q": "reactive"}


@dataclass(frozen=True)
class Quantity:
    """What a text says. Whatever it does not say is empty.

    Attributes:
        kind: `"other"` for currents, extremes, flags and all else that is of no use.
        unit: A stated one.
        phase: As it is spelled.
        flow: `"import"`, `"export"` or `"net"`.
        tariff: Tells apart the parts of a power that are metered separately.
        energy: Whether it is an energy, by its unit or by name.
        register: Whether it is said to be cumulative.
        named: Tells `Voltage (kV)` from a bare `kV`.
        strange: The number of words that are not known.
        numbered: Whether the phase is a bare number, which may as well count tariffs or inputs.
        usual: The unit that the maker of such a header uses, where none is stated.
    """

    kind: Kind | Literal["other"] | None = None
    unit: Unit | None = None
    phase: str = ""
    flow: str = ""
    tariff: str = ""
    energy: bool = False
    register: bool = False
    named: bool = False
    strange: int = 0
    numbered: bool = False
    usual: Unit | None = None

    def __or__(self, other: "Quantity") -> "Quantity":
        """This, with what only `other` says."""
        if self.kind and other.kind and self.kind != other.kind:
            # The greatest voltage is in volts too, and still of no use.
            return other if other.kind == "other" and other.named and not other.strange else self
        merged = {name: value or getattr(other, name) for name, value in vars(self).items()}
        both = Quantity(**merged)
        return replace(both, energy=both.unit.energy) if both.unit else both


def quantity(text: str, *, lettered: bool = False) -> Quantity:
    """The meaning of `Voltage (V)`, `kWh delivered`, `U_L1` or `1-0:32.7.0`.

    A lone `A` is amperes, unless phases are `lettered` nearby.
    """
    if (code := _OBIS.search(text)) and (coded := _obis(code)):
        return replace(coded | quantity(text.replace(code[0], " ")), strange=0, phase=coded.phase)
    said: dict[str, list[str]] = defaultdict(list)
    for role, value in words_of(_SIGNED.sub(_spelled_out, text)):
        said[role].append(value)
    phase = "".join(dict.fromkeys(said["phase"]))
    units = [UNITS[name] for name in said["unit"]]
    strange = len(said["strange"])
    if not _PHASES.fullmatch(phase):
        phase, strange = "", strange + 1
    # The V of `Voltage V`, `U [V]` or `(V)` is the unit, and that of `V_L1` is not.
    symbols = said["symbol"].count("voltage")
    if not units and symbols and ("voltage" in said["kind"] or symbols > 1 or "v" in bracketed(text)):
        units = [UNITS["v"]] if re.search(r"(?i)(?<![a-z])v(?![a-z])", text) else []
    units = units or [UNITS["v"]] * bool(re.search(r"(?i)volts?(?![a-z])", text))
    names = {"p" if kind == "energy" else kind for kind in said["kind"]}
    if not names and (units or not strange):
        names = set(said["symbol"])
    kinds = names | {unit.kind for unit in units} or ({"p"} if said["flow"] and not strange else set())
    if "q" in kinds:
        kinds.discard("p")
    amperes = not kinds and not lettered and text.strip("()[] ").lower() == "a"
    of_neutral = "voltage" in kinds and said["neutral"] and not phase and not said["filler"]
    # An energy may be of the peak tariff. The peak of anything else is an extreme.
    is_rate = not units[0].energy if units else re.search("(?i)demand|power", text)
    peak = said["tariff"] and ("voltage" in kinds or (is_rate and "peak" in "".join(said["tariff"])))
    foreign = kinds == {"p"} and not units and _OTHER_UNIT.search(text)
    amperes = amperes or bool(foreign and not (lettered and foreign[1]))
    if said["other"] or len(kinds) > 1 or amperes or of_neutral or peak:
        return Quantity("other", named=bool(kinds) or "aspect" in said["other"], strange=strange)
    kind = cast(Kind | None, next(iter(kinds), None))
    unit = next((unit for unit in units if unit.kind == kind), None)
    flow, tariff = "".join([*said["side"], *said["flow"]][:1]) * (kind != "voltage"), "".join(said["tariff"])
    energy = unit.energy if unit else "energy" in said["kind"] or bool(said["register"] and kind)
    numbered = len(phase) == 1 and phase.isdigit() and not re.search(r"(?i)l\d|ph", text)
    if numbered and kind != "voltage" and re.search("(?i)tarif|rate", text):
        phase, tariff, numbered = "", phase, False
    usual = UNITS[("var" if kind == "q" else "w") + "h" * energy] if _SHELLY.search(text) else None
    register = bool(said["register"])
    return Quantity(kind, unit, phase, flow, tariff, energy, register, bool(names), strange, numbered, usual)


def channel_quantity(text: str, *, lettered: bool = False) -> Quantity:
    """`quantity` for a cell, which may also be one of the Australian market's codes, such as `E1`."""
    if code := re.fullmatch(r"([EBQK])(\d)|(GC|CL|GG)", text):
        kind: Kind = "q" if text[0] in "QK" else "p"
        flow = "export" if text[0] in "BK" or text == "GG" else "import"
        return Quantity(kind, flow=flow, tariff=code[2] or text, energy=text[0] != "Q", named=True)
    # Channel 2 is not phase 2.
    return Quantity() if text.isdigit() else quantity(text, lettered=lettered)


def stated_unit(text: str) -> Quantity:
    """The meaning of a text that is known to be a unit, so that `V` is volts and `A` amperes."""
    return quantity(f"({text})")


def split_header(
    header: str, known: Callable[[str], bool], *, lettered: bool = False
) -> tuple[str, Quantity]:
    """The name and the quantity in a text that has both, such as `701 (V)`, `V_701` or `701_p_kw`."""
    if known(header):
        return header, Quantity()
    bare = without_brackets(header)
    brackets = " ".join(re.findall(r"[(\[{].*?[)\]}]", header))
    if (outside := quantity(bare)).kind and not outside.strange and not known(bare):
        # Such as `Voltage (701)`, or `voltage {meter="701"}`.
        inside = (name for name in re.findall(r"[^(\[{}\])=:,\"]+", brackets) if known(name.strip()))
        if name := next(inside, ""):
            return name.strip(), replace(quantity(header.replace(name, " ")), strange=0)
    words = list(re.finditer(r"[^\W_]+", bare))
    cuts = [(head, tail) for head in range(5) for tail in range(6) if head + tail < len(words)]
    for head, tail in sorted(cuts, key=sum):
        start = words[head].start() if head else 0
        end = words[-1 - tail].end() if tail else len(bare)
        if known(name := bare[start:end]):
            after = bare[end:].strip("_ ")
            rest = f"{bare[:start]} {'(V)' if after.lower() == 'v' else after}"
            said = quantity(rest)
            if not said.strange and (said.kind or not (said.tariff or (head and said.phase))):
                return name, replace(quantity(f"{rest} {brackets}", lettered=lettered), strange=0)
    suffix = quantity(brackets or (words[-1][0] if len(words) > 1 else ""))
    has_unit = suffix.unit and suffix.unit.name != "pu"
    return header, Quantity(suffix.kind, suffix.unit, energy=suffix.energy) if has_unit else Quantity()


def _spelled_out(signed: re.Match[str]) -> str:
    flow = "import" if "+" in signed[0] else "export"
    return f" {_SIGNED_WORDS[signed[1] or signed[4]]} {flow} "


def _obis(code: re.Match[str]) -> Quantity | None:
    """The meaning of groups C, D and E of an OBIS code (IEC 62056-61)."""
    what, how, part = map(int, code.group(2, 3, 4))
    line, measured = divmod(what, 20)
    phase, is_mean = str(line or ""), how in (4, 5, 7, 24, 25, 27)
    flows = {1: "import", 2: "export", 3: "import", 4: "export", 16: "net"}
    if line < 4 and measured == 12 and is_mean and not part:
        return Quantity("voltage", phase=phase, named=True)
    if line < 4 and measured in flows and (is_mean or how in (8, 9, 29)):
        kind: Kind = "q" if measured in (3, 4) else "p"
        return Quantity(kind, None, phase, flows[measured], str(part or ""), not is_mean, how == 8, True)
    return Quantity("other", named=True) if code[1] or is_mean else None
