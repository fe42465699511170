"""Decide what to ask of the UPS itself. No I/O; `now_s` is the controller's monotonic clock.

    request         due                                           until
    force shutdown  servers must stop                             upsd has taken it
    cycle output    they have had their warning time, and no      upsd has taken it, or it is late
                    command holds the load off
    start test      the cabinet's state asks for it               upsd has taken it
    stop test       it no longer does, and the test still runs    upsd has taken it, or it has ended

A cycle cuts the servers' power, so it is never saved and never sent late. By then the UPS may have
switched itself off and on, and the servers may be running again. After a forced shutdown, upsd
shows that by losing it. Without one, the sign is a UPS that vanishes on battery and returns
with mains.
"""

from enum import StrEnum

from jarwatch_controller.integrations.nut.device import NutDevice
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_protection.reading import Reading
from jarwatch_protection.thresholds import SHORTEST_SHUTDOWN_S
from jarwatch_schemas.messages import Power, State, Supply
from jarwatch_schemas.site.integrations import Upsd
from jarwatch_schemas.site.model import CabinetSpec

CYCLE_WITHIN_S = 30.0


class Request(StrEnum):
    """The values complete "jarwatch cannot ..."."""

    FORCE_SHUTDOWN = "force a shutdown"
    CYCLE_OUTPUT = "cycle the output"
    START_TEST = "start a battery test"
    STOP_TEST = "stop the battery test"


class UpsRequests:
    """Owns what one cabinet's UPS has been asked already."""

    def __init__(self, spec: CabinetSpec, settings: Upsd) -> None:
        self._settings = settings
        self._warning_s = max(spec.settings.shutdown_lead_s, SHORTEST_SHUTDOWN_S)
        self._device = NutDevice(spec)
        self._signalled = False
        """The servers have the signal of this outage. upsd keeps it, so it cannot be undone."""
        self._held = False
        self._cycle_s: float | None = None
        self._was_on_battery = False
        """When the UPS last gave its status."""
        self._may_be_off = False
        """It was, and it gives none now."""
        self._test_wanted = self._test_started = False

    def follow(self, cabinet: CabinetView, result: ResultView) -> None:
        now_s, before = result.now.monotonic_s, self._device.state
        self._device.follow(cabinet, result)
        if state := self._device.state:
            self._follow_shutdown(before, state, now_s)
        if cabinet.reading and not self._settings.force_shutdown:
            self._follow_restart(cabinet.reading)
        self._test_wanted = cabinet.state.ups_test_requested
        if not self._test_wanted and (reading := cabinet.reading):
            self._test_started &= reading.discharging or bool(reading.ups and reading.ups.testing)

    def due(self, now_s: float) -> Request | None:
        """The most urgent request. It stays due until `taken` is called for it."""
        if self._must_signal(now_s) and self._settings.force_shutdown:
            return Request.FORCE_SHUTDOWN
        cycle_s = None if self._held or self._may_be_off else self._cycle_s
        if cycle_s is not None and cycle_s <= now_s <= cycle_s + CYCLE_WITHIN_S:
            return Request.CYCLE_OUTPUT
        if self._test_wanted is not self._test_started:
            return Request.START_TEST if self._test_wanted else Request.STOP_TEST
        return None

    def taken(self, request: Request, now_s: float) -> None:
        match request:
            case Request.FORCE_SHUTDOWN:
                self._note_signal(now_s)
            case Request.CYCLE_OUTPUT:
                self._cycle_s = None
            case Request.START_TEST | Request.STOP_TEST:
                self._test_started = request is Request.START_TEST

    def _follow_shutdown(self, before: State | None, state: State, now_s: float) -> None:
        was_held = self._held
        self._held = state.held_by_command
        if was_held and self._cycle_s is not None:
            self._cycle_s = max(self._cycle_s, now_s)
        if state.supply is Supply.ON:
            self._signalled = False
        elif before is None and state.power is Power.MAINS:
            # This shutdown is older than the controller's start. The servers may be booting,
            # unless a command holds them off.
            self._signalled = True
            if self._held:
                self._note_signal(now_s)
        elif before and (before.power, state.power) == (Power.MAINS, Power.BATTERY):
            self._signalled = False  # The UPS may have started its servers since the last signal.
        if self._must_signal(now_s) and not self._settings.force_shutdown:
            self._note_signal(now_s)

    def _follow_restart(self, reading: Reading) -> None:
        if reading.ups and (reading.ups.low_battery is None or reading.mains is None):
            self._may_be_off = self._was_on_battery
            return
        if self._may_be_off and reading.mains and not self._held:
            self._cycle_s = None
        self._may_be_off, self._was_on_battery = False, reading.mains is False

    def _must_signal(self, now_s: float) -> bool:
        return not self._signalled and self._device.servers_must_stop(now_s)

    def _note_signal(self, now_s: float) -> None:
        self._signalled = True
        if self._settings.cycle_output:
            self._cycle_s = now_s + self._warning_s
