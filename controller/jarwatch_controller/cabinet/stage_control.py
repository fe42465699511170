"""Run the shutdown stages of a cabinet of any kind, and report them in events and the state."""

from dataclasses import replace

from jarwatch_controller.battery import shutdown_stages
from jarwatch_controller.battery.shutdown_stages import Progress, Situation, Stages
from jarwatch_controller.cabinet.logic import CabinetLogic
from jarwatch_controller.cabinet.result import StepResult
from jarwatch_protection.policy import takes_no_more
from jarwatch_protection.reading import Reading
from jarwatch_schemas.messages import (
    EventKind,
    Power,
    Severity,
    StagePhase,
    StageStatus,
    State,
    Status,
    Supply,
)
from jarwatch_schemas.site.model import CabinetSpec

_LOAD_FALLS_AFTER_S = 10.0
"""upsmon polls every 5 s and then waits 5 s, so until then the load is still the normal one."""
_SETTLED_AFTER_S = 30.0
"""Earlier in an outage, the likely runtime may still be that of an old load."""


class StageControl:
    """Owns the state of the stages. It sees only live frames, so a past outage stops no server."""

    def __init__(self, spec: CabinetSpec, logic: CabinetLogic, saved: Stages) -> None:
        users = {name: saved.users.get(name, Progress()) for name in spec.shutdown_stages}
        self.stages = replace(saved, users=users) if users else Stages()
        self._spec = spec
        self._logic = logic
        self._load_was_on = False
        """In the frame before. False after a restart."""

    def prepare(self) -> None:
        """Call this before the gauge sees a frame. It must not learn a shed load as normal."""
        stages, monitor = self.stages, self._logic.monitor
        for stage in stages.users.values():
            stopped = stage.phase in (StagePhase.SIGNALLED, StagePhase.WAITING)
            if monitor and stopped and stages.time_s - stage.signalled_s >= _LOAD_FALLS_AFTER_S:
                monitor.gauge.note_shedding()

    def step(self, result: StepResult) -> None:
        spec, before = self._spec, self.stages
        if not before.users or (reading := self._logic.reading) is None:
            return
        now = self._situation(reading, result)
        self.stages = shutdown_stages.step(before, now, spec.shutdown_stages, spec.settings)
        self._load_was_on = now.load_is_on
        for name, stage in self.stages.users.items():
            if stage.phase is not before.users[name].phase:
                _report(name, stage, result)

    def describe(self) -> dict[str, StageStatus]:
        return {
            name: StageStatus(phase=stage.phase, reason=stage.reason, since=stage.since)
            for name, stage in self.stages.users.items()
        }

    def _situation(self, reading: Reading, result: StepResult) -> Situation:
        state = State(status=Status.ONLINE, **self._logic.describe())
        outage: bool | None = state.power is Power.BATTERY
        if outage and reading.on_battery is None and reading.mains is None:
            outage = None
        now = Situation(
            time_s=reading.time_s,
            dt_s=reading.dt_s,
            wall=result.now.wall,
            outage=outage,
            load_is_on=state.supply is Supply.ON,
            cabinet_signal=self._cabinet_signal(state, reading, outage),
        )
        if not result.settings_agree:
            return now  # The estimates may be for another battery.
        return now._replace(
            soc_pct=state.soc_pct,
            runtime_s=self._low_runtime_s(state, reading),
            charged=self._spec.bank is None and takes_no_more(reading, self._spec),
        )

    def _low_runtime_s(self, state: State, reading: Reading) -> float | None:
        """The gauge needs part of a discharge for its low bound, and a switched bank has none.

        Until there is one, the likely runtime counts.
        """
        if state.runtime_low_s is not None:
            return state.runtime_low_s
        began_s = self.stages.outage_began_s
        settled = began_s is not None and reading.time_s - began_s >= _SETTLED_AFTER_S
        return state.runtime_s if settled or state.power is Power.MAINS else None

    def _cabinet_signal(self, state: State, reading: Reading, outage: bool | None) -> str | None:
        """On mains, an old signal does not count: the UPS may be starting its servers again."""
        if state.supply is Supply.ON:
            return None
        is_new = self._load_was_on and reading.dt_s <= self._spec.settings.stale_after_s
        return "the whole cabinet shuts down" if outage or is_new or state.held_by_command else None


def _report(name: str, stage: Progress, result: StepResult) -> None:
    result.save = True
    if stage.phase is StagePhase.SIGNALLED:
        code, severity = "shutdown", Severity.WARNING
        message = f"Servers of stage {name} are signalled to shut down: {stage.reason}"
    elif stage.phase is StagePhase.WAKING:
        code, severity = "wake", Severity.INFO
        message = f"Servers of stage {name} may start again"
    else:
        return
    result.event(EventKind.SHUTDOWN_STAGE, code, message, severity=severity, detail={"stage": name})
