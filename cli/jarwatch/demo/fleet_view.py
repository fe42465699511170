"""Draw the demo's live view of all cabinets, for a terminal of 80 by 24 or more."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from rich.console import ConsoleDimensions, Group, RenderableType
from rich.rule import Rule
from rich.table import Table
from rich.text import Text

from jarwatch.terminal import runtime
from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.clock import now
from jarwatch_controller.console import Narration
from jarwatch_controller.console.summary import Summary, jar_alarms, summarize, title
from jarwatch_controller.report.formatting import figure
from jarwatch_protection.limits import clamp
from jarwatch_schemas.messages import Event, State

_MARKS = {"critical": "✖", "silent": "?", "warning": "▲", "ok": "●", "info": "·"}
_STYLES = {"critical": "red", "silent": "magenta", "warning": "yellow", "ok": "green", "info": ""}
_BLOCKS = " ▁▂▃▄▅▆▇█"
_FLOOR_V_PER_CELL = 1.68
_LEAST_SPAN_V_PER_CELL = 0.3
_FIXED_LINES = 10
"""The lines of the view that are not used for cabinets, bars or events."""


class Addresses(NamedTuple):
    console: str
    broker: str


class _CabinetRow(NamedTuple):
    cabinet: Cabinet
    state: State
    summary: Summary


def format_elapsed(seconds: float) -> str:
    minutes, seconds = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def format_speed(narration: Narration) -> str:
    return f"battery time at {narration.speed:g}×"


def printable(event: Event) -> str:
    """The message without control characters. It may quote text that any MQTT client sent."""
    return "".join(filter(str.isprintable, event.message))


def draw(
    cabinets: Mapping[str, Cabinet],
    narration: Narration,
    addresses: Addresses,
    events: Sequence[tuple[str, Event]],
    size: ConsoleDimensions,
) -> RenderableType:
    spare = max(size.height - _FIXED_LINES, 3)
    bar_lines = int(clamp(spare // 4, 1, 8))
    rows = max(1, min(len(cabinets), (spare - bar_lines) * 3 // 5))
    worst = sorted(cabinets.values(), key=lambda c: summarize(c.name, c.state).rank)[:rows]
    rows_shown = [
        _CabinetRow(c, state := c.snapshot(now()), summarize(c.name, state)) for c in worst
    ]
    hidden = f"{len(cabinets) - rows} more in the console" if len(cabinets) > rows else ""
    latest = list(events)[::-1][: max(spare - bar_lines - rows, 1)]
    return Group(
        _banner(narration, size.width),
        _line(f" {narration.caption}", "bold"),
        _line(" Console ", "dim") + Text(addresses.console, "cyan underline"),
        _line(f" Broker  mqtt://{addresses.broker}  jarwatch/v1/demo/#    Ctrl-C stops", "dim"),
        _rule(f"Cabinets, worst first{hidden and ' · '}{hidden}"),
        _fleet(rows_shown, size.width),
        *_jars(rows_shown[0], bar_lines, size.width),
        _rule("Events, newest first"),
        *(_event(name, event) for name, event in latest),
    )


def _line(text: str = "", style: str = "") -> Text:
    return Text(no_wrap=True, overflow="ellipsis").append(text, style)


def _rule(heading: str) -> Rule:
    return Rule(Text(f" {heading}", "bold"), align="left", style="bright_black")


def _banner(narration: Narration, width: int) -> Text:
    left = " jarwatch demo · simulated"
    right = f"{format_speed(narration)} · {format_elapsed(narration.battery_time_s)} "
    return _line(left + right.rjust(width - len(left)), "bold white on blue")


def _fleet(rows_shown: Sequence[_CabinetRow], width: int) -> Table:
    table = Table(box=None, header_style="dim", padding=(0, 0, 0, 1), expand=True)
    wide = width >= 110
    table.add_column("  Cabinet", width=26 if wide else 9, no_wrap=True)
    table.add_column("Activity", width=14, no_wrap=True)
    table.add_column("Charge", width=13, no_wrap=True)
    for heading in ("Runtime", "Volts", "Amps"):
        table.add_column(heading, justify="right", width=7 if heading == "Runtime" else 6)
    table.add_column(" Alarm", ratio=1, no_wrap=True)
    for cabinet, state, summary in rows_shown:
        style = _STYLES[summary.level]
        name = Text(f"{_MARKS[summary.level]} ", style).append(cabinet.name, "bold default")
        alarm = summary.alarms[0] if summary.alarms else None
        table.add_row(
            name.append(f"  {cabinet.spec.settings.description}" * wide, "dim default"),
            Text(summary.activity, style if summary.level != "ok" else ""),
            _gauge(state.soc_pct, style),
            "–" if state.runtime_s is None else runtime(state.runtime_s),
            figure(state.voltage_v, digits=1),
            figure(state.current_a, digits=1, signed=True),
            Text(f" {title(alarm.code)}" if alarm else "", style),
        )
    return table


def _gauge(soc_pct: float | None, style: str) -> Text:
    filled = round((soc_pct or 0.0) / 100 * 8)
    bar = Text().append("━" * filled, style).append("─" * (8 - filled), "bright_black")
    return bar.append(figure(soc_pct, "%").rjust(5))


def _jars(row: _CabinetRow, bar_lines: int, width: int) -> Iterator[RenderableType]:
    """A voltage bar for each jar of one cabinet. If not all fit, jars with alarms are kept."""
    cabinet, state, summary = row
    cells, reading, alarms = cabinet.spec.profile.cells, cabinet.logic.reading, jar_alarms(summary)
    cutoff_v = state.cutoff_v_per_cell and state.cutoff_v_per_cell * cells
    cutoff = f" · cutoff {cutoff_v:.2f} V" if cutoff_v and state.power == "battery" else ""
    yield _rule(f"The jars of {cabinet.name}, in volts{cutoff}")
    jar_v = {
        (string.id, jar): voltage_v
        for string in (reading.strings if reading else ())
        for jar, voltage_v in enumerate(string.jar_v, 1)
    }
    fitting = set(sorted(jar_v, key=lambda place: place not in alarms)[: (width - 1) // 6])
    places = [place for place in jar_v if place in fitting]
    pitch = min((width - 1) // max(len(places), 1), 10)
    floor_v = _FLOOR_V_PER_CELL * cells
    top_v = max([floor_v + _LEAST_SPAN_V_PER_CELL * cells, *filter(None, jar_v.values())])
    several = len(cabinet.spec.settings.strings) > 1
    lines = [_line(" ") for _ in range(bar_lines + 2)]
    for place in places:
        level = alarms[place].severity if place in alarms else None
        alike_v = (jar_v[place] or 0.0) * cells / cabinet.spec.profile_of(place[0]).cells
        height = bar_lines * (alike_v - floor_v) / (top_v - floor_v)
        column = [_BLOCKS[round(8 * clamp(height - n, 0, 1))] * 5 for n in range(bar_lines)][::-1]
        name = f"{_MARKS[level] + ' ' if level else ''}{place[0] * several}{place[1]}"
        if state.bank:
            name = f"{place[0]} {state.bank[int(place[0])]}"[: pitch - 1]
        style = _STYLES[level] if level else ""
        styles = [style or "cyan"] * bar_lines + [f"bold {style}", style or "dim"]
        texts = [*column, figure(jar_v[place], digits=2), name]
        for line, text, text_style in zip(lines, texts, styles, strict=True):
            line.append(text.center(5).ljust(pitch), text_style)
    yield from lines


def _event(cabinet: str, event: Event) -> Text:
    line = _line(f" {format_elapsed(event.uptime_s or 0.0)} ", "dim").append(f"{cabinet:6}", "bold")
    return line.append(f"{_MARKS[event.severity]} {printable(event)}", _STYLES[event.severity])
