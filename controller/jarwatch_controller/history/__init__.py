"""History: readings, events and discharges, kept in a local file and optionally in InfluxDB.

`recorder` writes the file, with one `cabinet_history` for each cabinet. `influx_writer` sends what
is in the file to InfluxDB. `queries` reads it for the console. Backfill means the frames that an
edge stored while the controller was out of reach, and sends later.
"""

from jarwatch_controller.history.database import history_path
from jarwatch_controller.history.discharge_rebuild import DischargeRebuilder
from jarwatch_controller.history.event_log import CabinetEvent, EventPage, EventQuery
from jarwatch_controller.history.influx_writer import InfluxWriter
from jarwatch_controller.history.queries import History
from jarwatch_controller.history.reader import Reader
from jarwatch_controller.history.recorder import HistoryRecorder
from jarwatch_controller.history.rows import Row, StringRow
from jarwatch_controller.integrations.base import ControllerApi

__all__ = [
    "CabinetEvent",
    "EventPage",
    "EventQuery",
    "History",
    "Row",
    "StringRow",
    "attach_history",
]


def attach_history(controller: ControllerApi) -> History:
    """Add the integrations that keep history. Call it before the controller runs."""
    site = controller.site
    recorder, reader = HistoryRecorder(controller), Reader(history_path(site))
    controller.integrations.extend([recorder, DischargeRebuilder(recorder, reader)])
    if site.influxdb:
        controller.integrations.append(InfluxWriter(site.site, site.influxdb, recorder))
    return History(reader, recorder.counters)
