"""One cabinet's tests and jars, for the terminal."""

from collections.abc import Mapping, Sequence
from datetime import UTC

from rich.text import Text

from jarwatch.terminal import console, print_under_headings
from jarwatch_schemas.commands import JarStatus
from jarwatch_schemas.messages import State

_UNKNOWN = "-"
_COLUMNS = ("Jar", "Voltage", "Temp.", "Resistance", "Rise", "Capacity", "Verdict")
_VERDICT_STYLES = {"watch": "yellow", "replace": "bold red"}


def print_tests(state: State) -> None:
    if last := state.last_test:
        console().print(
            f"Last test: {last.time.astimezone(UTC):%Y-%m-%d %H:%M} UTC. {last.message}"
        )
    if due := state.next_test_at:
        console().print(f"Next test: {due.astimezone(UTC):%A %Y-%m-%d %H:%M} UTC")


def print_jars(jars: Sequence[JarStatus], replace: Mapping[tuple[str, int], str]) -> None:
    """`replace` has each jar's forecast in words. If it is empty, that column is left out."""
    headings = [*_COLUMNS, *(["Replace"] if replace else []), "Why"]
    rows = [
        [
            *_measures(jar),
            *([replace.get((jar.string, jar.jar), _UNKNOWN)] if replace else []),
            "; ".join(jar.reasons),
        ]
        for jar in jars
    ]
    print_under_headings(headings, rows)


def _measures(jar: JarStatus) -> list[str | Text]:
    numbers = (
        (jar.voltage_v, "{:.2f} V"),
        (jar.temperature_c, "{:.1f} °C"),
        (jar.monitor_mohm or jar.resistance_mohm, "{:.2f} mΩ"),
        (jar.resistance_rise_pct, "{:+z.0f}%"),
        (jar.capacity_pct, "{:.0f}%"),
    )
    return [
        f"{jar.string} {jar.jar}",
        *(_UNKNOWN if value is None else form.format(value) for value, form in numbers),
        Text(jar.verdict, _VERDICT_STYLES.get(jar.verdict, "")),
    ]
