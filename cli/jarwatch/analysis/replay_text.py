"""Print a replay: a line for each decision, then the totals."""

from rich.console import Console
from rich.text import Text

from jarwatch.analysis.replay import Decision, Replay
from jarwatch.terminal import SEVERITY_STYLES, count
from jarwatch_logs.log import Log
from jarwatch_schemas.messages import EventKind

_LABELS: dict[str, str] = {EventKind.ALARM_RAISED: "alarm", EventKind.ALARM_CLEARED: "alarm"}


def print_decision(out: Console, log: Log, decision: Decision) -> None:
    style = (
        "dim" if decision.kind == EventKind.ALARM_CLEARED else SEVERITY_STYLES[decision.severity]
    )
    message = decision.message
    if decision.code == "disconnect_on":
        amount = f"{'an estimated ' if log.current_estimated else ''}{decision.delivered_ah:.4g} Ah"
        message, style = f"{message}, with {amount} delivered", "bold"
    voltage = "" if decision.lowest_jar_v is None else f"{decision.lowest_jar_v:.2f} V"
    label = _LABELS.get(decision.kind, decision.kind)
    prefix = f"{log.moment(decision.elapsed_s):>9}  {voltage:>7}  {label:<9}  "
    out.print(Text.assemble((prefix, "dim"), (message, style)), soft_wrap=True)


def print_outcome(out: Console, replay: Replay) -> None:
    out.print(
        f"\n{count(replay.frames, 'frame')} crossed the broker: "
        f"{count(replay.count('shutdown_on'), 'shutdown')}, "
        f"{count(replay.count('disconnect_on'), 'disconnect')}.",
        style="bold",
    )
    out.print("Orders cannot change a recording, so the readings continued as logged.", style="dim")
