"""Read from one cell whether a UPS has mains: status words, yes or no, or a line voltage."""

import re

from jarwatch_logs.headings import Heading, word_set
from jarwatch_logs.table import as_text
from jarwatch_logs.units import Quantity
from jarwatch_schemas.tabular import Cell, split_unit

LEAST_MAINS_V = 80
"""Under the lowest input at which a 100 V UPS stays on mains."""

NUT_WORDS = "OL OB LB HB RB CHRG DISCHRG BYPASS CAL OFF OVER TRIM BOOST FSD ALARM TEST WAIT ECO"
"""The words of NUT's `ups.status`. A status is any set of them."""

_YES_OR_NO = {
    **dict.fromkeys(("1", "true", "yes", "y", "on", "present", "wahr", "vrai"), True),
    **dict.fromkeys(("0", "false", "no", "n", "off", "absent", "falsch", "faux"), False),
}
_ON_LINE = {"ol", "online"}
"""The words of NUT and apcupsd. Other flags in the cell, such as `REPLACEBATT`, are ignored."""
_MAINS_LOST = {"ob", "fail", "failed", "failure", "lost", "outage", "blackout", "abnormal"}
_MAINS_THERE = {"ok", "mains", "line", "ac", "grid", "normal", "utility"}
_NEEDS_MAINS = word_set("chrg charging charged float floating trim boost buck avr bypass")
_IN_ORDER = {"ok", "normal", "good", "full"}
"""Said of the battery, these tell nothing about the mains."""
_CODED = word_set("status state mode source code")
"""Under such a heading, a small number is a code and no voltage. Each maker has its own codes."""
_DISCHARGING = {"dischrg", "discharging", "discharge", "backup"}
_TESTING = {"ob", "cal", "test", "calibration"}
_NO_CONTACT = re.compile(r"comm\w* ?(lost|fail)|lost comm|^wait$")
_ON_BATTERY = re.compile(r"\b(ob|on ?batt(ery)?)\b")


def mains_state(cell: Cell, heading: Heading) -> bool | None:
    """Whether there is mains. None if the cell does not say."""
    text = as_text(cell).lower()
    if heading.quantity is Quantity.VOLTAGE:
        volts = _whole_part(text.removesuffix("volts"))
        if volts is not None:
            return volts >= LEAST_MAINS_V
    if heading.says(_CODED) and 1 < (_whole_part(text) or 0) < LEAST_MAINS_V:
        return None
    words = _words(text)
    denied = len(words) > 1 and words[0] in ("no", "not")
    state = _stated(words[1:] if denied else words, heading.means_outage)
    return None if state is None else state != denied


def has_no_contact(cell: Cell) -> bool:
    """Whether the logger says that it could not reach the UPS."""
    return _NO_CONTACT.search(as_text(cell).lower()) is not None


def says_on_battery(cell: Cell) -> bool:
    """Whether the cell has a word that only a UPS on battery writes."""
    return _ON_BATTERY.search(" ".join(_words(as_text(cell).lower()))) is not None


def says_discharging(cell: Cell) -> bool:
    """Whether the status says that the battery carries the load, as `OL CAL` does in a test."""
    return not (_DISCHARGING | _TESTING).isdisjoint(_words(as_text(cell).lower()))


def _words(text: str) -> list[str]:
    return text.split() if split_unit(text) else re.findall(r"[^\s\[\](),;|/+_-]+", text)


def _stated(words: list[str], yes_is_outage: bool) -> bool | None:
    """Whether mains is present.

    The meaning of a plain yes or no depends on the heading. `FAIL` or `AC on` means the same under
    any heading.
    """
    text = " ".join(words)
    if _ON_LINE.intersection(words) or text.startswith("on line"):
        return True
    if has_no_contact(text):
        return None
    if _MAINS_LOST.intersection(words) or _ON_BATTERY.search(text):
        return False
    if _NEEDS_MAINS.intersection(words):
        return True
    if _DISCHARGING.intersection(words):
        return False
    if "batt" in text:
        return None if _IN_ORDER.intersection(words) else False
    answer = next((_YES_OR_NO[word] for word in words if word in _YES_OR_NO), None)
    if _MAINS_THERE.intersection(words):
        return answer is not False
    if answer is None and (number := _whole_part(text)) is not None:
        answer = number == 1 or number >= LEAST_MAINS_V
    return None if answer is None else answer != yes_is_outage


def _whole_part(text: str) -> int | None:
    parts = split_unit(text)
    whole = parts[0].replace(",", ".").split(".")[0] if parts else ""
    return int(whole) if whole.isdigit() else None
