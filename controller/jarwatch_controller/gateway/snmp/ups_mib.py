"""One cabinet as a UPS of RFC 1628: its variables, its alarm table and its traps. No I/O."""

import math
from collections.abc import Iterator
from importlib.metadata import version
from itertools import count
from typing import NamedTuple

from jarwatch_controller.gateway.feed import STATE_VALID_S
from jarwatch_controller.gateway.points import scaled
from jarwatch_controller.gateway.snapshot import Snapshot
from jarwatch_controller.gateway.snmp import site_mib
from jarwatch_controller.gateway.snmp.values import (
    MAX_INTEGER,
    Gauge,
    Oid,
    Ticks,
    Value,
    Variables,
    known,
)
from jarwatch_schemas.alarms import WORN
from jarwatch_schemas.messages import Power, Severity, State, Supply, UpsReport
from jarwatch_schemas.site.model import CabinetSpec

VERSION = version("jarwatch")

SYSTEM = (1, 3, 6, 1, 2, 1, 1)
UPS_MIB = (1, 3, 6, 1, 2, 1, 33)
UPTIME = (*SYSTEM, 3, 0)
_UPS = (*UPS_MIB, 1)
_NAME = (*_UPS, 1, 5, 0)
_SECONDS_ON_BATTERY, _MINUTES_LEFT = (*_UPS, 2, 2, 0), (*_UPS, 2, 3, 0)
_LOW_MINUTES = (*_UPS, 9, 7, 0)
_ALARM_ENTRY = (*_UPS, 6, 2, 1)

_ON_BATTERY_TRAP, _TEST_TRAP, _ADDED_TRAP, _REMOVED_TRAP = ((*UPS_MIB, 2, n) for n in (1, 2, 3, 4))
_ON_BATTERY_EVERY_S = 60.0

WELL_KNOWN = {
    1: "upsAlarmBatteryBad",
    2: "upsAlarmOnBattery",
    3: "upsAlarmLowBattery",
    4: "upsAlarmDepletedBattery",
    5: "upsAlarmTempBad",
    11: "upsAlarmOutputOffAsRequested",
    13: "upsAlarmChargerFailed",
    14: "upsAlarmUpsOutputOff",
    18: "upsAlarmGeneralFault",
    19: "upsAlarmDiagnosticTestFailed",
    20: "upsAlarmCommunicationsLost",
    22: "upsAlarmShutdownPending",
    24: "upsAlarmTestInProgress",
}
"""The RFC's alarms that jarwatch uses."""
_ALARM = {name.removeprefix("upsAlarm"): (*_UPS, 6, 3, n) for n, name in WELL_KNOWN.items()}

SHOWN_AS = dict.fromkeys(WORN | {"jar_dead", "string_open"}, "BatteryBad") | {
    "on_battery": "OnBattery",
    "battery_low": "LowBattery",
    "load_disconnected": "UpsOutputOff",
    "jar_hot": "TempBad",
    "jar_warm": "TempBad",
    "ambient_high": "TempBad",
    "ambient_low": "TempBad",
    "charger_fault": "ChargerFailed",
    "charger_not_following": "ChargerFailed",
    "test_failed": "DiagnosticTestFailed",
    "stale": "CommunicationsLost",
    "offline": "CommunicationsLost",
}
"""The RFC's alarm for each of jarwatch's that has one."""

_TEST_SUMMARY = (*_UPS, 7, 3, 0)
_TEST_RESULTS = {"passed": 1, "failed": 3, "aborted": 4}
_TEST_RUNNING, _NO_TEST = 5, 6


class Trap(NamedTuple):
    oid: Oid
    variables: Variables
    cabinet: str = ""
    time_s: float = 0.0


class _Row(NamedTuple):
    id: int
    since: Ticks


def system_variables(site: str, name: str, time_s: float) -> Variables:
    """NUT and other managers choose their map of OIDs by sysObjectID."""
    return {
        (*SYSTEM, 1, 0): f"jarwatch {VERSION}",
        (*SYSTEM, 2, 0): UPS_MIB,
        UPTIME: Ticks.of(time_s),
        (*SYSTEM, 4, 0): "",
        (*SYSTEM, 5, 0): name,
        (*SYSTEM, 6, 0): site,
        (*SYSTEM, 7, 0): 72,
    }


class Ups:
    """Owns one cabinet's alarm table, and what has been announced of it by traps.

    `root` is the site's own branch of OIDs, if it has one.
    """

    def __init__(self, spec: CabinetSpec, root: Oid | None) -> None:
        self._spec = spec
        self._root = root
        self._snapshot = Snapshot(0.0)
        self._ids = count(1)
        self._rows: dict[Oid, _Row] = {}
        """By upsAlarmDescr. Several alarms of jarwatch can share one row."""
        self._announced: dict[Oid, _Row] = {}
        self._tests = _Tests()
        self._on_battery_due_s = -math.inf
        self._is_starting = True
        self.follow(self._snapshot)

    def follow(self, snapshot: Snapshot) -> list[Trap]:
        """Take the cabinet's next snapshot, and return the traps that it calls for."""
        self._snapshot, now_s = snapshot, snapshot.time_s
        alarms = list(self._alarms())
        if not snapshot.is_live:
            alarms += self._rows  # Removing a row would announce a recovery that nobody has seen.
        self._rows = {
            alarm: self._rows.get(alarm) or _Row(next(self._ids), Ticks.of(now_s))
            for alarm in dict.fromkeys(alarms)
        }
        # Each cabinet is unknown for some seconds after a start. That is not worth a trap.
        self._is_starting &= not snapshot.is_live and now_s < STATE_VALID_S
        if self._is_starting:
            return []
        return [
            Trap(oid, variables | self._trap_context(), self._spec.name, now_s)
            for oid, variables in self._due_traps()
        ]

    def variables(self) -> Variables:
        spec, snapshot = self._spec, self._snapshot
        found = system_variables(spec.site, spec.name, snapshot.time_s) | {
            (*_UPS, 1, 1, 0): "jarwatch",
            (*_UPS, 1, 2, 0): spec.settings.battery[:63],
            (*_UPS, 1, 3, 0): VERSION,
            (*_UPS, 1, 4, 0): VERSION,
            _NAME: spec.name,
            (*_UPS, 1, 6, 0): spec.settings.description[:63],
            (*_UPS, 6, 1, 0): Gauge(len(self._rows)),
        }
        for alarm, row in self._rows.items():
            found[*_ALARM_ENTRY, 2, row.id], found[*_ALARM_ENTRY, 3, row.id] = alarm, row.since
        found |= self._measurements() | self._tests.variables(snapshot)
        return found | site_mib.variables(self._root, spec, snapshot) if self._root else found

    def _alarms(self) -> Iterator[Oid]:
        if not self._snapshot.is_live:
            yield _ALARM["CommunicationsLost"]
        state = self._snapshot.state
        for alarm in state.alarms:
            if alarm.code in SHOWN_AS:
                yield _ALARM[SHOWN_AS[alarm.code]]
            elif alarm.severity is not Severity.INFO:
                own = self._root and site_mib.alarm_name(self._root, alarm.code)
                yield own or _ALARM["GeneralFault"]
        conditions = {
            "OnBattery": state.power is Power.BATTERY,
            "LowBattery": _is_low(state),
            "DepletedBattery": _is_depleted(state),
            "ShutdownPending": state.supply is Supply.SHUTTING_DOWN,
            "OutputOffAsRequested": state.supply is Supply.DISCONNECTED and state.held_by_command,
            "TestInProgress": state.testing,
        }
        yield from (_ALARM[name] for name, holds in conditions.items() if holds)

    def _due_traps(self) -> Iterator[tuple[Oid, Variables]]:
        """The RFC gives on-battery and a test traps of their own, in place of the general ones."""
        before, rows, snapshot = self._announced, self._rows, self._snapshot
        if _ALARM["OnBattery"] not in rows:
            self._on_battery_due_s = -math.inf
        elif snapshot.is_live and snapshot.time_s >= self._on_battery_due_s:
            self._on_battery_due_s = snapshot.time_s + _ON_BATTERY_EVERY_S
            measured = self._measurements()
            carried = _MINUTES_LEFT, _SECONDS_ON_BATTERY, _LOW_MINUTES
            yield _ON_BATTERY_TRAP, {oid: measured[oid] for oid in carried if oid in measured}
        for alarm, row in rows.items():
            if alarm not in (*before, _ALARM["OnBattery"], _ALARM["TestInProgress"]):
                yield _ADDED_TRAP, _row_variables(alarm, row)
        for alarm, row in before.items():
            if alarm not in (*rows, _ALARM["TestInProgress"]):
                yield _REMOVED_TRAP, _row_variables(alarm, row)
        if self._tests.follow(snapshot):
            yield _TEST_TRAP, self._tests.result()
        self._announced = rows

    def _trap_context(self) -> Variables:
        """All cabinets' traps come from one address, so each ends with its cabinet's name."""
        text = site_mib.alarm_text(self._root, self._snapshot) if self._root else {}
        return text | {_NAME: self._spec.name}

    def _measurements(self) -> Variables:
        battery_status, source = (*_UPS, 2, 1, 0), (*_UPS, 4, 1, 0)
        state = self._snapshot.state
        low_minutes = math.ceil(self._spec.settings.shutdown_lead_s / 60)
        if not self._snapshot.is_live:
            return {battery_status: 1, source: 1, _LOW_MINUTES: low_minutes}  # unknown; other
        ups, runtime_s = state.ups or UpsReport(), state.runtime_s
        found: dict[Oid, Value | None] = {
            battery_status: _battery_status(state),
            _SECONDS_ON_BATTERY: _integer(_seconds_on_battery(state)),
            # Rounded down, but the RFC allows no 0.
            _MINUTES_LEFT: _integer(None if runtime_s is None else max(runtime_s // 60, 1)),
            (*_UPS, 2, 4, 0): _integer(state.soc_pct),
            (*_UPS, 2, 5, 0): _integer(state.voltage_v, 0.1),
            (*_UPS, 2, 6, 0): _integer(state.current_a, 0.1),
            (*_UPS, 2, 7, 0): _integer(self._snapshot.hottest_c),
            source: _output_source(state),
            (*_UPS, 4, 3, 0): 1,
            (*_UPS, 4, 4, 1, 4, 1): _integer(ups.load_w),
            (*_UPS, 4, 4, 1, 5, 1): _integer(ups.load_pct),
            _LOW_MINUTES: low_minutes,
        }
        return known(found)


class _Tests:
    """Owns the last battery test. The state has only its result, so it is timed here."""

    def __init__(self) -> None:
        self._before: State | None = None
        """The last live state."""
        self._began_s: float | None = None
        self._start_s = self._elapsed_s = 0.0
        """Both stay 0 for a test that ended before the gateway started, as the RFC asks."""

    def follow(self, snapshot: Snapshot) -> bool:
        """Returns whether a test has ended with a result since the last live snapshot."""
        if not snapshot.is_live:
            return False
        before, state, now_s = self._before, snapshot.state, snapshot.time_s
        self._before = state
        ended = before is not None and state.last_test not in (None, before.last_test)
        if ended:
            self._start_s = now_s if self._began_s is None else self._began_s
            self._elapsed_s, self._began_s = now_s - self._start_s, None
        if state.testing and not (before and before.testing):
            self._began_s = now_s
        return ended

    def variables(self, snapshot: Snapshot) -> Variables:
        is_running = snapshot.is_live and snapshot.state.testing
        return {_TEST_SUMMARY: _TEST_RUNNING} if is_running else self.result()

    def result(self) -> Variables:
        if self._before is None or (test := self._before.last_test) is None:
            return {_TEST_SUMMARY: _NO_TEST}
        return {
            (*_UPS, 7, 1, 0): (*_UPS, 7, 7, 4),  # upsTestQuickBatteryTest
            (*_UPS, 7, 2, 0): 0,  # The lock for starting a test, which SNMP cannot do here.
            _TEST_SUMMARY: _TEST_RESULTS[test.result],
            (*_UPS, 7, 4, 0): test.message,
            (*_UPS, 7, 5, 0): Ticks.of(self._start_s),
            (*_UPS, 7, 6, 0): min(int(self._elapsed_s * 100), MAX_INTEGER),
        }


def _battery_status(state: State) -> int:
    """1 unknown, 2 normal, 3 low, 4 depleted. Frames without any voltage do not show normal."""
    if _is_depleted(state):
        return 4
    if _is_low(state):
        return 3
    return 1 if (state.voltage_v, state.lowest_jar_v, state.ups) == (None, None, None) else 2


def _is_low(state: State) -> bool:
    signalled = state.power is Power.BATTERY and state.supply is not Supply.ON
    return signalled or any(alarm.code == "battery_low" for alarm in state.alarms)


def _is_depleted(state: State) -> bool:
    return state.supply is Supply.DISCONNECTED and not state.held_by_command


def _output_source(state: State) -> int:
    """1 other, 2 none, 3 normal, 5 battery."""
    if state.supply is Supply.DISCONNECTED:
        return 2
    return {None: 1, Power.MAINS: 3, Power.BATTERY: 5}[state.power]


def _seconds_on_battery(state: State) -> float | None:
    """Both times are from the controller's clock, so the gateway's own does not matter."""
    if state.power is not Power.BATTERY:
        return 0
    since = next((alarm.since for alarm in state.alarms if alarm.code == "on_battery"), None)
    return max(state.time.timestamp() - since.timestamp(), 0) if since and state.time else None


def _integer(value: float | None, scale: float = 1) -> int | None:
    return scaled(value, scale, MAX_INTEGER)


def _row_variables(alarm: Oid, row: _Row) -> Variables:
    return {(*_ALARM_ENTRY, 1, row.id): row.id, (*_ALARM_ENTRY, 2, row.id): alarm}
