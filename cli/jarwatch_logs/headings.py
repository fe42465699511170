"""Parse a column heading: `Battery Voltage (mV)`, `I [A]`, `Vbat`, `jar_3_c`, `Spannung`."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from jarwatch_logs.units import UNITS, Quantity, Unit


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_NAMES = {
    Quantity.TIME: word_set(
        "time timestamp stamp datetime date elapsed duration epoch unix uptime utc clock ts when "
        "changed updated created zeit uhrzeit zeitstempel datum dauer temps heure horodatage "
        "duree tiempo fecha hora tempo ora tijd tid czas время дата 时间 日期 時間 時刻 日時 日付"
    ),
    Quantity.TEMPERATURE: word_set(
        "temperature temp tmp temperatur temperatura temperatuur температура 温度"
    ),
    Quantity.VOLTAGE: word_set(
        "voltage voltages vol vlt potential spannung tension tensione tensao voltaje spanning "
        "napiecie напряжение 电压 電圧"
    ),
    Quantity.CURRENT: word_set(
        "current curr cur amperage strom stromstarke courant intensite corriente intensidad "
        "corrente stroom prad ток 电流 電流"
    ),
    Quantity.POWER: word_set("power realpower pwr leistung puissance potencia"),
}
_SYMBOLS = {"u": Quantity.VOLTAGE, "i": Quantity.CURRENT, "t": Quantity.TIME}

JAR = word_set(
    "jar block bloc blk monoblock cell cells unit zelle battery batt bat batterie bateria batteria "
    "akku accu b"
)
AMBIENT = word_set("ambient amb room air environment env umgebung raum ambiante ambiente")
CHARGE = word_set("charge charging chg lade")
DISCHARGE = word_set("discharge discharging dischg dchg dsg entlade")
_WHOLE = word_set("string total pack bank overall sum terminal gesamt net")
_MAINS = word_set("mains grid utility ac line online netz secteur")
_OUTAGE = word_set("outage fail failure failed lost loss onbatt")
_STATUS = word_set("status state ok present on is available ups source flag")
_NEUTRAL = word_set("dc deg degrees of the de measured actual value reading avg average mean test")
_DOUBTFUL = word_set("load charger bus step shunt raw local cell")
_NOT_THE_BATTERY = _MAINS | word_set(
    "input in output out solar pv panel inverter supply ripple rms set setpoint target limit max "
    "maximum minimum lowest highest low high nominal rated cutoff threshold delta diff spread "
    "deviation ocv mid midpoint starter aux cpu board pcb mcu heatsink mosfet fan period interval "
    "remaining left togo go runtime zone soc soh pct percent ah mah wh kwh capacity resistance "
    "ohm mohm impedance conductance alarm count frequency hz"
)
_UNIT_WORDS = frozenset(word for units in UNITS.values() for word in units)
_KNOWN = _UNIT_WORDS.union(
    *_NAMES.values(), _SYMBOLS, JAR, AMBIENT, CHARGE, DISCHARGE, _WHOLE, _OUTAGE, _STATUS, _NEUTRAL
)
_VOCABULARY = _KNOWN | _DOUBTFUL | _NOT_THE_BATTERY | {"sample", "status"}
_STEP = re.compile(r"[(\[]\s*(0[.,]0*1|10+)\s*m?[av]\s*[)\]]", re.IGNORECASE)


@dataclass(frozen=True)
class Heading:
    """One column's heading, and what its words say about the column."""

    index: int
    text: str
    words: tuple[str, ...]
    quantity: Quantity | None
    unit: Unit | None
    number: int | None
    """The number of the jar or probe, if the heading has one."""
    rank: int | None
    """Higher if the column is more likely to be the battery's. None if it is another device's."""

    def __str__(self) -> str:
        return repr(self.text[:60]) if self.text else f"column {self.index + 1}"

    def says(self, words: frozenset[str]) -> bool:
        return not words.isdisjoint(self.words)

    @property
    def means_outage(self) -> bool:
        """For a mains column: whether true stands for the mains being off."""
        return self.says(_OUTAGE) or self.says(JAR)


def read_heading(index: int, text: str) -> Heading:
    words = split_words(text[:200])
    number = _number(words)
    quantity = _quantity(words, number)
    unit = _unit(words, quantity) if quantity else None
    if unit and (step := _STEP.search(text)):
        unit = Unit(step[0][1:-1], unit.scale * float(step[1].replace(",", ".")))
    return Heading(index, text, words, quantity, unit, number, _rank(words, quantity))


def read_headings(texts: list[str]) -> list[Heading]:
    """A row of headings. A bare `T` is the time, unless another column is."""
    headings = [read_heading(index, text) for index, text in enumerate(texts)]
    if sum(each.quantity is Quantity.TIME for each in headings) < 2:
        return headings
    return [replace(e, quantity=Quantity.TEMPERATURE) if e.text == "T" else e for e in headings]


def is_unit(text: str) -> bool:
    """Whether a cell could belong to a row of units."""
    spelling = _UNIT_WORDS | word_set("deg pct ah wh hh mm ss yyyy yy dd utc")
    return spelling.issuperset(split_words(text[:200]))


def _unit(words: tuple[str, ...], quantity: Quantity) -> Unit | None:
    """The last unit in the heading. In `V_bat (mV)` the first V is a symbol, and mV is the unit."""
    leads_with_symbol = words[:1] == ("v",)
    named = words[1:] if leads_with_symbol else words
    units = UNITS[quantity]
    return next((units[word] for word in reversed(named) if word in units), None)


def split_words(text: str) -> tuple[str, ...]:
    text = re.sub(r"[º°¡ø˚\ufffd]\s*(?=[CFcf]\b)", " ", text)  # ° in several code pages
    text = unicodedata.normalize("NFKD", text).replace("μ", "u").replace("%", " pct ")
    text = "".join(char for char in text if not unicodedata.combining(char))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text).lower()
    text = re.sub(r"\bmilli[ _]", "milli", text.replace("_", " "))
    # In `string 1` or `string a`, the name is not a jar number or a unit.
    text = re.sub(r"\bstring ?(\d+|[a-h](?= +\w))", "string ", text)
    tokens = re.findall(r"[0-9]+|[^\W\d]+", text)
    return tuple(word for token in tokens for word in _split_compound(token))


@lru_cache(maxsize=4096)
def _split_compound(token: str) -> tuple[str, ...]:
    """Split `vbat` or `batterymilliamps` into words, if it consists only of known words."""
    if token in _VOCABULARY or len(token) > 40:
        return (token,)
    return next(_splits(token, letters=1), (token,))


def _splits(text: str, letters: int) -> Iterator[tuple[str, ...]]:
    """Each way to split `text` into known words.

    At most `letters` of them may be a single letter, because single letters can spell almost
    anything.
    """
    if not text:
        yield ()
    for end in range(len(text), 0 if letters else 1, -1):
        if text[:end] in _VOCABULARY:
            for rest in _splits(text[end:], letters - (end == 1)):
                yield (text[:end], *rest)


def _number(words: tuple[str, ...]) -> int | None:
    return next((int(word) for word in words if word.isdecimal() and len(word) < 4), None)


def _quantity(words: tuple[str, ...], number: int | None) -> Quantity | None:
    said = set(words)
    if _is_mains(said):
        return Quantity.MAINS
    for quantity, names in _NAMES.items():
        if said & names:
            return quantity
    if said & AMBIENT or ("t" in said and (said & {"c", "f", *JAR} or number is not None)):
        return Quantity.TEMPERATURE
    spelled_out = [word for word in words if len(word) > 2]
    # Take the last unit, but prefer a word such as `volt` to a letter such as `s`.
    for word in reversed([*words, *spelled_out]):
        for quantity, units in UNITS.items():
            if word in units:
                return quantity
    for word in words:
        if word in _SYMBOLS:
            return _SYMBOLS[word]
    names_a_jar = number is not None and all(w in JAR or w.isdecimal() for w in words)
    return Quantity.VOLTAGE if names_a_jar else None


def _is_mains(said: set[str]) -> bool:
    rest = said - _STATUS - {"power"}
    if rest and rest <= _MAINS | _OUTAGE:
        return said != {"line"} and ("power" not in said or bool(said & (_STATUS | _OUTAGE)))
    return ("on" in said and bool(rest) and rest <= JAR) or said == {"ups", "status"}


def _rank(words: tuple[str, ...], quantity: Quantity | None) -> int | None:
    said = {word for word in words if not word.isdecimal()}
    if quantity is Quantity.MAINS:
        return 0
    foreign = said & (_NOT_THE_BATTERY if quantity is Quantity.TIME else _NOT_THE_BATTERY | {"min"})
    if "in" in said and words[-1] in _UNIT_WORDS and words[-2] == "in" and len(words) > 2:
        foreign -= {"in"}  # as in `Current in mA`
    if quantity is None or foreign:
        return None
    owned = 2 * bool(said & _WHOLE) + 2 * bool(said & JAR)
    return owned - bool(said - _KNOWN - {"in"}) - bool(said & _DOUBTFUL)
