"""History: every reading that matters, kept here for a while and in InfluxDB for longer."""

from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.discharge_rebuild import DischargeRebuilder
from jarwatch_controller.history.influx_writer import InfluxWriter
from jarwatch_controller.history.queries import History
from jarwatch_controller.history.reader import CabinetEvent, Reader
from jarwatch_controller.history.recorder import HistoryRecorder
from jarwatch_controller.history.rows import Row, StringRow
from jarwatch_controller.integrations.base import ControllerApi

__all__ = ["CabinetEvent", "History", "Row", "StringRow", "attach_history"]


def attach_history(controller: ControllerApi) -> History:
    """Add the outlets that keep history. Call it before the controller runs."""
    site = controller.site
    recorder, reader = HistoryRecorder(controller), Reader(history_path(site))
    controller.integrations.extend([recorder, DischargeRebuilder(recorder, reader)])
    if site.influxdb:
        controller.integrations.append(InfluxWriter(site.site, site.influxdb, recorder))
    return History(reader, recorder.counters)
