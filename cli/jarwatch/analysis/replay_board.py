"""A board for `replay`: the log's readings are applied to the inputs of emulated chips."""

from typing import Any

import numpy as np

from jarwatch_edge.board import Board
from jarwatch_edge.sources.base import Point, PointKind, Readout, Source
from jarwatch_logs.log import Log
from jarwatch_schemas.messages import Frame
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


class ReplayBoard(Board):
    """The real drivers on emulated chips.

    An emulated input always has some voltage. So where the log has no value, the input keeps its
    last one, and the source then leaves that reading out.
    """

    def __init__(self, spec: CabinetSpec) -> None:
        resting_v = spec.profile.rested_full_v_per_cell * spec.profile.cells
        self.terminals = Terminals(
            {
                name: StringTerminals([resting_v] * jars, [None] * jars)
                for name, jars in spec.settings.strings.items()
            }
        )
        board = EmulatedHardware(spec, self.terminals).board()
        self._source = _LoggedPointsOnly(board.sensors)
        super().__init__([self._source], board.relays)

    def set_inputs(self, logged: Frame) -> None:
        self._source.logged = logged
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


class _LoggedPointsOnly:
    """Implements `Source`. It gives another source's samples only where the log has a value."""

    def __init__(self, source: Source) -> None:
        self.logged: Frame | None = None
        self.name, self.fault_code, self.points = source.name, source.fault_code, source.points
        self.thread, self.timeout_s = source.thread, source.timeout_s
        self.paces_frames = source.paces_frames
        self._source = source

    def read(self) -> Readout:
        readout = self._source.read()
        if self.logged is None:
            return readout
        logged = _points_with_values(self.logged)
        return readout._replace(samples={p: s for p, s in readout.samples.items() if p in logged})

    def idle(self, budget_s: float) -> None:
        self._source.idle(budget_s)

    def close(self) -> None:
        self._source.close()


def _filled(logged_v: list[float | None], before_v: list[float]) -> list[float]:
    return [old if new is None else new for new, old in zip(logged_v, before_v, strict=True)]


def _points_with_values(frame: Frame) -> set[Point]:
    values = {Point(PointKind.MAINS): frame.mains, Point(PointKind.AMBIENT_C): frame.ambient_c}
    for string in frame.strings:
        values[Point(PointKind.CURRENT_A, string.id)] = string.current_a
        values[Point(PointKind.VOLTAGE_V, string.id)] = string.voltage_v
        for kind, jars in ((PointKind.JAR_V, string.jar_v), (PointKind.JAR_C, string.jar_c)):
            values |= {Point(kind, string.id, jar): value for jar, value in enumerate(jars, 1)}
    return {point for point, value in values.items() if value is not None}
