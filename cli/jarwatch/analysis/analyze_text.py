"""Print an analysis: the discharges, then the jars, then the alarms."""

import numpy as np
from rich.console import Console
from rich.text import Text

from jarwatch.analysis.analyze import Analysis, RaisedAlarm
from jarwatch.analysis.recording import ESTIMATE_NOTICE
from jarwatch.terminal import SEVERITY_STYLES, count, duration, grid, print_table
from jarwatch_controller.battery.discharges import Discharge
from jarwatch_controller.battery.health import JarHealth, Verdict
from jarwatch_logs.log import Log

_MOST_IN_DETAIL = 5
"""With more discharges than this, each gets only one line."""
_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-=^"
_CURVE_WIDTH = 40
_CAPACITY_ALARMS = ("capacity_low", "capacity_replace")
_VERDICT_STYLES = {Verdict.GOOD: "green", Verdict.WATCH: "yellow", Verdict.REPLACE: "bold red"}


def print_analysis(out: Console, analysis: Analysis) -> None:
    log = analysis.recording.log
    out.print(analysis.recording.title(), style="bold")
    if log.current_estimated:
        out.print(ESTIMATE_NOTICE)
    if not analysis.discharges:
        out.print("\nThe log contains no discharge.")
    elif len(analysis.discharges) > _MOST_IN_DETAIL:
        _list_discharges(out, log, analysis.discharges)
    else:
        for number, discharge in enumerate(analysis.discharges, 1):
            _print_discharge(out, log, number, discharge)
    _print_jars(out, analysis)
    _print_alarms(out, analysis)
    last = analysis.last
    if last.soc_pct is not None:
        left = ""
        if last.runtime_s and last.load_w:
            left = f", good for {duration(last.runtime_s)} at {last.load_w:,.0f} W"
        out.print(f"\nAt the end of the log the battery is {last.soc_pct:.0f}% charged{left}.")


def _print_discharge(out: Console, log: Log, number: int, discharge: Discharge) -> None:
    out.print(f"\nDischarge {number}, from {log.moment(discharge.start_s)}", style="bold")
    table = grid("left", "left")
    table.add_row("Lasted", duration(discharge.duration_s))
    if discharge.delivered_ah is not None:
        given = f"{discharge.delivered_ah:.4g} Ah and {discharge.energy_wh or 0:,.0f} Wh"
        mean_a = discharge.mean_current_a or 0
        amps = f"{mean_a:.3g}" if mean_a < 100 else f"{mean_a:,.0f}"
        load = f"{amps} A and {discharge.mean_load_w or 0:,.0f} W"
        mark = " (estimated)" if log.current_estimated else ""
        table.add_row("Delivered", f"{given}, at {load} on average{mark}")
    if discharge.unmeasured_s:
        table.add_row("Inferred", f"{duration(discharge.unmeasured_s)} of it had no readings")
    if discharge.start_soc_pct is not None and discharge.end_soc_pct is not None:
        table.add_row("Charge", f"{discharge.start_soc_pct:.0f}% to {discharge.end_soc_pct:.0f}%")
    if curve := _lowest_curve(discharge, _ASCII_BARS if out.options.ascii_only else _BARS):
        table.add_row("Lowest jar" if log.jars > 1 and log.jars_measured else "Voltage", curve)
    table.add_row("Cutoff", _cutoff(log, discharge))
    print_table(out, table)


def _lowest_curve(discharge: Discharge, bars: str) -> str | None:
    curves = discharge.curves
    jar_v = np.array([jar for string in curves.strings for jar in string.jar_v], dtype=float)
    lowest_v = np.fmin.reduce(jar_v) if len(jar_v) else jar_v
    known = ~np.isnan(lowest_v)
    if known.sum() < 2:
        return None
    elapsed_s, lowest_v = np.array(curves.elapsed_s)[known], lowest_v[known]
    even_v = np.interp(np.linspace(elapsed_s[0], elapsed_s[-1], _CURVE_WIDTH), elapsed_s, lowest_v)
    levels = (even_v - even_v.min()) / max(np.ptp(even_v), 0.01) * (len(bars) - 1)
    drawn = "".join(bars[round(level)] for level in levels)
    return f"{lowest_v[0]:.2f} V {drawn} {lowest_v[-1]:.2f} V"


def _cutoff(log: Log, discharge: Discharge) -> str:
    if (cutoff := discharge.cutoff) is None:
        return "not reached"
    text = f"{cutoff.cutoff_v:.2f} V, reached after {duration(cutoff.elapsed_s)}"
    if cutoff.delivered_ah is not None:
        text += f" and {cutoff.delivered_ah:.4g} Ah"
    if log.jars_measured and len(discharge.jars) > 1:
        text += f" by {_jar_name(log, cutoff.string, cutoff.jar or 1)}"
    if discharge.curves.elapsed_s[-1] - cutoff.elapsed_s >= 1:  # The log continues under load.
        text += f"; the load stayed on {duration(discharge.duration_s - cutoff.elapsed_s)} longer"
    return text


def _list_discharges(out: Console, log: Log, discharges: list[Discharge]) -> None:
    out.print(f"\n{count(len(discharges), 'discharge')}", style="bold")
    table = grid("left", "right", "right", "right", "left")
    table.add_row("From", "Lasted", "Ah", "Mean A", "Cutoff", style="dim")
    for each in discharges:
        table.add_row(
            log.moment(each.start_s),
            duration(each.duration_s),
            _figure(each.delivered_ah, "{:.2f}"),
            _figure(each.mean_current_a, "{:.1f}"),
            _cutoff(log, each),
        )
    print_table(out, table)


def _print_jars(out: Console, analysis: Analysis) -> None:
    log, health = analysis.recording.log, analysis.health
    alike = not log.jars_measured or len(health.jars) == 1
    out.print("\nBattery" if alike else "\nJars, the worst first", style="bold")
    rest = [jar for jar in health.jars if jar not in health.ranked]
    jars = [*health.ranked, *sorted(rest, key=lambda jar: jar.capacity_pct or np.inf)]
    if not log.jars_measured:
        jars = [jar for jar in jars if jar.jar == 1]
    shown = jars[: max(len(health.ranked), 8)]
    table = grid("left", "left", "right", "right", "left")
    table.add_row("", "Verdict", "Capacity", "Resistance", "", style="dim")
    for jar in shown:
        table.add_row(*_jar_row(log, jar))
    print_table(out, table)
    if len(jars) > len(shown):
        out.print(f"  and {len(jars) - len(shown)} more, with no problem found")
    for advice in health.advice:
        out.print(f"  {advice}")


def _jar_row(log: Log, jar: JarHealth) -> list[str | Text]:
    return [
        _jar_name(log, jar.string, jar.jar) if log.jars_measured else f"string {jar.string}",
        Text(jar.verdict, style=_VERDICT_STYLES.get(jar.verdict, "")),
        _figure(jar.capacity_pct, "{:.0f}%"),
        _figure(jar.resistance_mohm, "{:.1f} mΩ"),
        "; ".join(jar.reasons),
    ]


def _print_alarms(out: Console, analysis: Analysis) -> None:
    out.print("\nAlarms" if analysis.alarms else "\nNo alarm was raised.", style="bold")
    table, advised = grid("left", "left", "left"), set()
    for raised in analysis.alarms:
        alarm = raised.alarm
        text = Text(alarm.message + (f" ({raised.times} times)" if raised.times > 1 else ""))
        if _was_withdrawn(raised):
            text.append("\nWithdrawn: later readings did not confirm this.", style="dim")
        elif alarm.code not in advised:
            advised.add(alarm.code)
            text.append(f"\n{alarm.advice}", style="dim")
        code = Text(alarm.code, style=SEVERITY_STYLES[alarm.severity])
        table.add_row(analysis.recording.log.moment(raised.elapsed_s), code, text)
    if analysis.alarms:
        print_table(out, table)


def _was_withdrawn(raised: RaisedAlarm) -> bool:
    """Other alarms clear when their cause goes away. A capacity clears only if it was wrong."""
    return raised.alarm.code in _CAPACITY_ALARMS and not raised.active_at_end


def _jar_name(log: Log, string: str, jar: int) -> str:
    return f"jar {jar}" if len(log.strings) == 1 else f"jar {jar} of string {string}"


def _figure(value: float | None, form: str) -> str:
    return "-" if value is None else form.format(value)
