"""How each quantity is shown, the same on every dashboard. Colour means that something is wrong."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Look(NamedTuple):
    unit: str = "none"
    decimals: int | None = None
    steps: Mapping[float, str] = {}
    """The colour from each value up."""
    words: Mapping[str, tuple[str, str]] = {}
    """The text and colour that stand for a value."""

    def settings(self) -> dict[str, Any]:
        """As Grafana's field configuration. What has no value is never green."""
        steps = [{"value": at, "color": c} for at, c in [(None, "text"), *self.steps.items()]]
        words = {
            value: {"text": text, "color": color, "index": index}
            for index, (value, (text, color)) in enumerate(self.words.items())
        }
        settings = {
            "unit": self.unit,
            "decimals": self.decimals,
            "thresholds": {"mode": "absolute", "steps": steps},
            "mappings": [{"type": "value", "options": words}] if words else None,
        }
        return {key: value for key, value in settings.items() if value is not None}


def _words(**colors: str) -> Look:
    words = {value: (value.replace("_", " ").capitalize(), c) for value, c in colors.items()}
    return Look("string", words=words)


TEXT = Look("string")
COUNT = Look(decimals=0)
DATE = Look("dateTimeAsIso")
# Grafana's own volts and amps take prefixes, and would show 0.5 V as 500 mV beside 13 V.
VOLTS = Look("suffix: V", 2)
VOLTS_PER_CELL = Look("suffix: V/cell", 3)
AMPS = Look("suffix: A", 1)
SMALL_VOLTS = Look("volt")
SMALL_AMPS = Look("amp")
AMP_HOURS = Look("suffix: Ah", 1)
WATTS = Look("watt", 1)
MILLIOHMS = Look("suffix: mΩ", 2)
PERCENT = Look("percent", 0)
BYTES = Look("bytes")
DURATION = Look("dthms")

TEMPERATURE = Look("celsius", 1, {35: "orange", 45: "red"})
CHARGE = Look("percent", 0, {0: "red", 25: "orange", 60: "green"})
RUNTIME = Look("s", 1, {0: "red", 300: "orange", 600: "green"})
CAPACITY = Look("percent", 0, {0: "red", 80: "orange", 90: "green"})
WEAR = Look("percentunit", 0, {0.6: "orange", 1: "red"})
NONE_IS_GOOD = Look(decimals=0, steps={0: "green", 1: "orange"})
ANY_IS_BAD = Look(decimals=0, steps={0: "green", 1: "red"})

SEVERITY = Look(
    words={
        "0": ("None", "green"),
        "1": ("Info", "blue"),
        "2": ("Warning", "orange"),
        "3": ("Critical", "red"),
    }
)
EVENT_SEVERITY = _words(info="text", warning="orange", critical="red")
VERDICT = _words(unknown="text", good="green", watch="orange", replace="red")
RIPPLE_VERDICT = _words(good="green", advise="orange", high="red")
STATE = _words(
    online="green",
    stale="orange",
    offline="red",
    mains="green",
    battery="orange",
    on="green",
    shutting_down="orange",
    disconnected="red",
    trickle="light-blue",
    bulk="blue",
    overcharge="purple",
    equalize="dark-purple",
    float="green",
    off="yellow",
)
