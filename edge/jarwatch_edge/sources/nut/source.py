"""Fetch a UPS's variables from upsd once for each frame. It needs no login."""

import asyncio
import time
from collections.abc import Collection, Mapping

from jarwatch_edge.sources.base import Capability, Point, Readout
from jarwatch_edge.sources.nut.variables import UpsVariables
from jarwatch_runtime.nut.client import TIMEOUT_S, UpsdConnection, explain
from jarwatch_runtime.nut.quoting import NutError
from jarwatch_schemas.site.integrations import Upsd
from jarwatch_schemas.site.model import CabinetSpec


class NutSource:
    """Implements `Source`. Owns the connection to upsd, and the event loop of its thread.

    `measured` are the points of the cabinet's other sources. The UPS never stands in for them.
    """

    fault_code = "source_fault"
    thread = "upsd"
    timeout_s = 2 * TIMEOUT_S
    paces_frames = False

    def __init__(self, spec: CabinetSpec, settings: Upsd, measured: Collection[Point] = ()) -> None:
        self.name = f"The UPS {settings.address}"
        self._ups = settings.ups
        self._variables = UpsVariables(spec, settings, measured)
        self._connection = UpsdConnection(settings.host, settings.port)
        self._runner = asyncio.Runner()
        self.points: Mapping[Point, Capability] = self._variables.points

    def read(self) -> Readout:
        started_s = time.monotonic()
        try:
            variables = self._runner.run(self._connection.variables(self._ups))
        except NutError as error:
            return Readout({}, f"{self.name} cannot be read: {explain(error)}")
        samples, problem = self._variables.take(variables, started_s)
        self.points = self._variables.points
        return Readout(samples, problem and f"{self.name} {problem}")

    def idle(self, budget_s: float) -> None:
        """It has no slow work."""

    def close(self) -> None:
        self._connection.close()
        self._runner.close()
