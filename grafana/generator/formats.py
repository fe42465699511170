"""The unit, decimals and colours of each quantity. They are the same on every dashboard."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class FieldFormat(NamedTuple):
    unit: str = "none"
    decimals: int | None = None
    steps: Mapping[float, str] = {}
    """Thresholds: each colour applies from its value upwards."""
    words: Mapping[str, tuple[str, str]] = {}
    """The text and colour to show for each value."""

    def settings(self) -> dict[str, Any]:
        """As Grafana's field configuration. The base colour is plain, so no data is never green."""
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


def _words(**colors: str) -> FieldFormat:
    words = {value: (value.replace("_", " ").capitalize(), c) for value, c in colors.items()}
    return FieldFormat("string", words=words)


TEXT = FieldFormat("string")
COUNT = FieldFormat(decimals=0)
DATE = FieldFormat("dateTimeAsIso")
# Grafana's own volts and amps take prefixes, and would show 0.5 V as 500 mV beside 13 V.
VOLTS = FieldFormat("suffix: V", 2)
VOLTS_PER_CELL = FieldFormat("suffix: V/cell", 3)
AMPS = FieldFormat("suffix: A", 1)
SMALL_VOLTS = FieldFormat("volt")
SMALL_AMPS = FieldFormat("amp")
AMP_HOURS = FieldFormat("suffix: Ah", 1)
WATTS = FieldFormat("watt", 1)
MILLIOHMS = FieldFormat("suffix: mΩ", 2)
PERCENT = FieldFormat("percent", 0)
BYTES = FieldFormat("bytes")
DURATION = FieldFormat("dthms")

TEMPERATURE = FieldFormat("celsius", 1, {35: "orange", 45: "red"})
CHARGE = FieldFormat("percent", 0, {0: "red", 25: "orange", 60: "green"})
RUNTIME = FieldFormat("s", 1, {0: "red", 300: "orange", 600: "green"})
CAPACITY = FieldFormat("percent", 0, {0: "red", 80: "orange", 90: "green"})
WEAR = FieldFormat("percentunit", 0, {0.6: "orange", 1: "red"})
WARNING_COUNT = FieldFormat(decimals=0, steps={0: "green", 1: "orange"})
CRITICAL_COUNT = FieldFormat(decimals=0, steps={0: "green", 1: "red"})

SEVERITY = FieldFormat(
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
