"""States as a table for the terminal, the worst cabinet first."""

from collections.abc import Mapping

from rich.text import Text

from jarwatch.terminal import SEVERITY_STYLES, print_under_headings, runtime
from jarwatch_controller.console.summary import summarize
from jarwatch_schemas.messages import Severity, State, Status, Supply

_UNKNOWN = "-"
_COLUMNS = ("Cabinet", "Status", "Power", "Stage", "Charge", "Runtime", "Lowest jar", "Alarms")


def print_states(states: Mapping[str, State | None]) -> None:
    rows = [_row(name, state) for name, state in sorted(states.items(), key=_worst_first)]
    print_under_headings(_COLUMNS, rows)


def _worst_first(item: tuple[str, State | None]) -> tuple[object, ...]:
    """The console's order. A cabinet without a state sorts like one that is offline."""
    name, state = item
    return summarize(name, state or State(status=Status.OFFLINE)).rank


def _row(name: str, state: State | None) -> list[Text]:
    if state is None:
        return [Text(name), Text("unknown")]
    modes = {"manual": state.mode == "manual", "maintenance": state.maintenance}
    status = ", ".join([state.status, *(word for word, active in modes.items() if active)])
    measured = _measured(state) if state.status is Status.ONLINE else [None] * 5
    return [*(Text(cell or _UNKNOWN) for cell in (name, status, *measured)), _alarms(state)]


def _measured(state: State) -> list[str | None]:
    jar = f"{state.lowest_string} {state.lowest_jar}"
    return [
        state.power if state.supply is Supply.ON else f"{state.power}, {state.supply}",
        "test" if state.testing else state.stage,
        None if state.soc_pct is None else f"{state.soc_pct:.0f}%",
        None if state.runtime_s is None else runtime(state.runtime_s),
        None if state.lowest_jar_v is None else f"{state.lowest_jar_v:.2f} V ({jar})",
    ]


def _alarms(state: State) -> Text:
    """Each code once. A `!` marks a critical alarm, for output without colour."""
    severities = {alarm.code: alarm.severity for alarm in state.alarms}
    return Text(" ").join(
        Text(code + ("!" if severity is Severity.CRITICAL else ""), SEVERITY_STYLES[severity])
        for code, severity in severities.items()
    )
