"""Each jar's whole life: a summary of each day, a register, and when it will need replacing.

`recorder` makes each day's `summary` from history and from the health report, and keeps it in its
own file (`database`), which is never pruned. `queries` reads that file as a `trend`. `register`
says which jar is fitted where. `forecast` and `baseline` calculate from the trend.
"""

from jarwatch_controller.history.recorder import HistoryRecorder
from jarwatch_controller.integrations.base import ControllerApi
from jarwatch_controller.life.queries import Life
from jarwatch_controller.life.recorder import LifeRecorder


def attach_life(controller: ControllerApi) -> Life:
    """Add the integration that keeps each jar's life. Call it after `attach_history`."""
    [history] = [each for each in controller.integrations if isinstance(each, HistoryRecorder)]
    recorder = LifeRecorder(controller, history)
    controller.integrations.append(recorder)
    return Life(controller, recorder)
