"""A cabinet as a NUT device. No I/O; `now_s` is the controller's monotonic clock."""

import math

from jarwatch_controller.integrations.nut.server_list import ServerList
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_runtime.nut.quoting import quote
from jarwatch_schemas.messages import Power, StagePhase, State, Status, Supply
from jarwatch_schemas.site.model import CabinetSpec

SIGNAL_FOR_S = 30.0
"""The least time that FSD is shown: six of upsmon's polls. No load is power-cycled sooner."""


class NutDevice:
    """Owns the decision whether NUT clients see the shutdown signal (FSD) for one cabinet.

    It uses only live frames, never saved state. The edge may have restored the load while the
    controller was stopped. Servers that were signalled again would then shut down and stay off.
    """

    def __init__(self, spec: CabinetSpec) -> None:
        self.spec = spec
        self.state: State | None = None
        """The last state that was published while the cabinet was online."""
        self.servers = ServerList()
        self._heard_s = -math.inf
        self._signalled_s = -math.inf
        self._forced_s = -math.inf
        self._has_contactor = False
        self._stale_after_s = spec.settings.stale_after_s

    @property
    def description(self) -> str:
        spec = self.spec
        return quote(spec.settings.description or f"Cabinet {spec.name} at {spec.site}")

    def follow(self, cabinet: CabinetView, result: ResultView) -> None:
        now_s, before, state = result.now.monotonic_s, self.state, cabinet.state
        if result.live and result.frame:
            self._heard_s, self._stale_after_s = now_s, cabinet.stale_after_s
            fitted, reported = self.spec.settings.has_contactor, result.frame.outputs is not None
            self._has_contactor = reported if fitted is None else fitted
        if state.status is not Status.ONLINE:
            return
        if before is None and state.supply is not Supply.ON and _waits_for_ups(cabinet):
            return  # After an outage, the servers may be starting on mains that nothing shows yet.
        self.state = state
        if before is None or state.supply is before.supply:
            return
        if before.supply is Supply.ON:
            self._signalled_s = now_s
        elif state.supply is Supply.ON and (
            before.supply is Supply.DISCONNECTED or not self._has_contactor
        ):
            self._forced_s = -math.inf

    def force(self, now_s: float) -> None:
        """A primary upsmon sent FSD. Signal the secondaries now, before the edge confirms."""
        self._forced_s = now_s

    def is_stale(self, now_s: float) -> bool:
        """Whether frames have stopped. The edge's will is ignored: any network glitch sends it.

        A new shutdown signal is shown even without frames, as the edge may have lost its power.
        """
        if self.state is None:
            return True
        silent = now_s - self._heard_s > self._stale_after_s
        return silent and not self._just_signalled(now_s)

    def servers_must_stop(self, now_s: float) -> bool:
        state = self.state
        if state is None or self.is_stale(now_s):
            return False
        if self._just_signalled(now_s):
            return True
        if state.supply is Supply.ON:
            return False
        # Without a contactor, the UPS starts its servers as soon as mains is back, while jarwatch
        # still waits for the recharge. If FSD stopped them again, nothing would start them.
        return self._has_contactor or state.held_by_command or state.power is not Power.MAINS

    def stage_must_stop(self, user: str, now_s: float) -> bool:
        """Whether this user's servers must stop before the others. On mains they never must."""
        state = self.state
        if state is None or self.is_stale(now_s) or state.power is not Power.BATTERY:
            return False
        stage = state.shutdown_stages.get(user)
        return stage is not None and stage.phase is StagePhase.SIGNALLED

    def _just_signalled(self, now_s: float) -> bool:
        if now_s - self._forced_s < SIGNAL_FOR_S:
            return True
        shutting_down = self.state is not None and self.state.supply is not Supply.ON
        return shutting_down and now_s - self._signalled_s < SIGNAL_FOR_S


def _waits_for_ups(cabinet: CabinetView) -> bool:
    reading = cabinet.reading
    return reading is not None and reading.ups is not None and reading.on_battery is None
