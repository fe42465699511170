"""Tell a test from an outage. In both, the battery discharges."""

from jarwatch_controller.cabinet.result import StepResult
from jarwatch_protection.power_source import Lowering, SelfTest
from jarwatch_protection.reading import Reading
from jarwatch_schemas.messages import EventKind
from jarwatch_schemas.site.model import CabinetSpec

_SURFACE_CHARGE_V_PER_CELL = 2.05
"""Above this voltage, a discharge takes only the surface charge."""


class DischargeCause:
    """Owns what can explain a discharge while mains is present.

    There are three causes: jarwatch lowered the charger for a test, jarwatch set the charge
    current to zero, or the UPS runs its own self-test.
    """

    def __init__(self, spec: CabinetSpec) -> None:
        self._spec = spec
        self.lowering = Lowering()
        """When the charger was last lowered for a test, or the test load was on."""
        self.resting = Lowering()
        """When the charge current was last set to zero."""
        self.self_test = SelfTest()

    def is_intended(self, reading: Reading) -> bool:
        """Whether jarwatch or the UPS caused the discharge, so that it is not an outage."""
        return self.self_test.running or self._caused_by_jarwatch(reading)

    def follow_self_test(self, reading: Reading, result: StepResult) -> None:
        before = self.self_test
        ours = self._caused_by_jarwatch(reading)
        after = self.self_test = SelfTest() if ours else before.then(reading, self._spec)
        if after.running and not before.running:
            result.event(EventKind.TEST, "started", "The UPS is testing its battery")
        elif before.running and after.for_s is None and reading.mains:
            message = f"The UPS tested its battery for {before.for_s:.0f} s"
            result.event(EventKind.TEST, "ended", message)
        elif before.running and not after.running:
            result.event(EventKind.TEST, "aborted", "The discharge is an outage, not a test")

    def _caused_by_jarwatch(self, reading: Reading) -> bool:
        if self.lowering.explains(reading.time_s, reading.mains):
            return True
        # With the charge current at zero, the battery's surface charge runs into the load.
        cell_v = (reading.voltage_v or 0.0) / self._spec.series_cells
        return (
            self.resting.excuses(reading.time_s, reading.mains)
            and cell_v > _SURFACE_CHARGE_V_PER_CELL
        )
