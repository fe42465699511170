"""Drive each cabinet's `CatchUp`, so that an error in it never touches the live cabinet."""

from collections.abc import Callable, Iterator
from datetime import datetime

from jarwatch_controller.cabinet.cabinet import Cabinet
from jarwatch_controller.cabinet.catch_up import CatchUp
from jarwatch_controller.cabinet.result import StepResult
from jarwatch_controller.clock import now
from jarwatch_controller.service.cabinets import Cabinets
from jarwatch_controller.service.faults import RecentFaults
from jarwatch_schemas.messages import Frame


class MissedFrames:
    """Passes frames and events to each cabinet's copy, saves it, and delivers what it has learnt.

    An exception raises an alarm, and ends the work on that cabinet's missed frames.
    """

    def __init__(
        self,
        cabinets: Cabinets,
        faults: RecentFaults,
        deliver: Callable[[Cabinet, StepResult], None],
    ) -> None:
        self._cabinets = cabinets
        self._catch_ups = cabinets.catch_ups
        self._faults = faults
        self._deliver = deliver

    def take(self, name: str, frame: Frame, time: datetime) -> Iterator[None]:
        """Take a frame that its edge has sent late, in short steps."""
        catch_up = self._catch_ups[name]
        try:
            yield from catch_up.take_missed(frame, time, now().monotonic_s)
        except Exception:
            self._give_up(catch_up)
        if name in self._catch_ups:  # A reload may have removed it between two steps.
            self._save_if_changed(name)

    def note_frame(self, name: str, result: StepResult) -> None:
        """Call this for each live frame, between the cabinet's `protect` and `follow_up`."""
        try:
            self._catch_ups[name].note_frame(result)
        except Exception:
            self._give_up(self._catch_ups[name])

    def note_result(self, name: str, result: StepResult) -> None:
        """Call this with each result that is delivered."""
        self._catch_ups[name].note_events(result)
        self._save_if_changed(name)

    def step(self, name: str) -> None:
        """Let the copy do a little work, if there is one."""
        if not (catch_up := self._catch_ups[name]).is_open:
            return
        try:
            for result in catch_up.step(now()):
                self._deliver(catch_up.cabinet, result)
        except Exception:
            self._give_up(catch_up)
        self._save_if_changed(name)

    def _save_if_changed(self, name: str) -> None:
        if self._catch_ups[name].changed:
            self._cabinets.save_catch_up(name)

    def _give_up(self, catch_up: CatchUp) -> None:
        self._faults.cabinet_failed(catch_up.cabinet.name, "learn from missed frames")
        catch_up.close()
