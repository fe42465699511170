"""A board for `replay`: the log's readings are applied to the inputs of emulated chips."""

from typing import Any

import numpy as np

from jarwatch_edge.ports import Relays, Scan
from jarwatch_logs.log import Log
from jarwatch_schemas.messages import Frame, StringFrame
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.model import CabinetSpec
from jarwatch_simulator.emulated_hardware import EmulatedHardware
from jarwatch_simulator.reference_wiring import reference_wiring
from jarwatch_simulator.terminals import StringTerminals, Terminals

_HEAVIEST_C = 30.0


def wiring_for(log: Log, profile: Profile) -> dict[str, Any]:
    """A sensor for each thing that the log recorded, and none for what it did not."""
    peak_a = max(float(np.nanmax(np.abs(string.current_a))) for string in log.strings)
    capacity_ah = profile.capacity_ah
    return reference_wiring(
        {string.id: log.jars for string in log.strings},
        profile,
        max_current_a=min(max(1.2 * peak_a, 0.5 * capacity_ah), _HEAVIEST_C * capacity_ah),
        mains=log.mains is not None,
        probes=any(string.jar_c is not None for string in log.strings),
        ambient=log.ambient_c is not None,
    )


class ReplayBoard:
    """The real drivers on emulated chips. Implements `ports.Board`.

    An emulated input always has some voltage. So where the log has no value, the input keeps its
    last one, and `scan` then replaces that reading with None.
    """

    def __init__(self, spec: CabinetSpec) -> None:
        resting_v = spec.profile.rested_full_v_per_cell * spec.profile.cells
        self.terminals = Terminals(
            {
                name: StringTerminals([resting_v] * jars, [None] * jars)
                for name, jars in spec.settings.strings.items()
            }
        )
        self._board = EmulatedHardware(spec, self.terminals).board()
        self._logged: Frame | None = None

    def set_inputs(self, logged: Frame) -> None:
        self._logged = logged
        terminals = self.terminals
        terminals.mains = bool(logged.mains)
        if logged.ambient_c is not None:
            terminals.ambient_c = logged.ambient_c
        for string in logged.strings:
            shown = terminals.strings[string.id]
            shown.current_a = string.current_a or 0.0
            shown.voltage_v = string.voltage_v
            shown.jar_v = _filled(string.jar_v, shown.jar_v)
            if string.jar_c:
                shown.jar_c = [25.0 if each is None else each for each in string.jar_c]

    def scan(self) -> Scan:
        scan, logged = self._board.scan(), self._logged
        if logged is None:
            return scan
        return Scan(
            [_as_logged(*pair) for pair in zip(scan.strings, logged.strings, strict=True)],
            None if logged.ambient_c is None else scan.ambient_c,
            None if logged.mains is None else scan.mains,
            scan.faults,
        )

    def drive(self, relays: Relays) -> None:
        self._board.drive(relays)

    def held(self) -> Relays | None:
        return self._board.held()

    def idle(self, budget_s: float) -> None:
        self._board.idle(budget_s)

    def close(self) -> None:
        self._board.close()


def _filled(logged_v: list[float | None], before_v: list[float]) -> list[float]:
    return [old if new is None else new for new, old in zip(logged_v, before_v, strict=True)]


def _as_logged(scanned: StringFrame, logged: StringFrame) -> StringFrame:
    return StringFrame(
        id=scanned.id,
        current_a=None if logged.current_a is None else scanned.current_a,
        voltage_v=None if logged.voltage_v is None else scanned.voltage_v,
        jar_v=_with_gaps(scanned.jar_v, logged.jar_v),
        jar_c=_with_gaps(scanned.jar_c, logged.jar_c),
    )


def _with_gaps(scanned: list[float | None], logged: list[float | None]) -> list[float | None]:
    return [None if was is None else read for read, was in zip(scanned, logged, strict=False)]
