"""Each jar's whole life: a summary of each day, a register, and when it will need replacing.

`recorder` makes each day's `summary` from history and from the health report, and keeps it in its
own file (`database`), which is never pruned. `queries` reads that file as a `trend`. `register`
says which jar is fitted where. `forecast` and `baseline` calculate from the trend.
"""

from typing import Any

from jarwatch_controller.history.recorder import HistoryRecorder
from jarwatch_controller.integrations.base import ControllerApi
from jarwatch_controller.life.influx_import import InfluxImport
from jarwatch_controller.life.queries import Life
from jarwatch_controller.life.recorder import LifeRecorder


def attach_life(controller: ControllerApi) -> Life:
    """Add the integrations that keep each jar's life, unless they are there already.

    Call it after `attach_history`, and before the controller runs.
    """
    by_type: dict[type, Any] = {type(each): each for each in controller.integrations}
    if (recorder := by_type.get(LifeRecorder)) is None:
        recorder = LifeRecorder(controller, by_type[HistoryRecorder])
        controller.integrations.append(recorder)
        if influx := controller.site.influxdb:
            controller.integrations.append(InfluxImport(controller, influx, recorder))
    return Life(controller, recorder)
