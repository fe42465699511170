"""History: every reading that matters, kept here for a while and in InfluxDB for longer."""

from jarwatch_controller.history.journal import journal_path
from jarwatch_controller.history.layout import Row, StringRow
from jarwatch_controller.history.mender import Mender
from jarwatch_controller.history.queries import History
from jarwatch_controller.history.reader import CabinetEvent, Reader
from jarwatch_controller.history.recorder import Recorder
from jarwatch_controller.history.shipper import Shipper
from jarwatch_controller.service import Controller

__all__ = ["CabinetEvent", "History", "Row", "StringRow", "attach_history"]


def attach_history(controller: Controller) -> History:
    """Add the outlets that keep history. Call it before the controller runs."""
    site = controller.site
    recorder, reader = Recorder(controller), Reader(journal_path(site))
    controller.outlets += [recorder, Mender(recorder, reader)]
    if site.influxdb:
        controller.outlets.append(Shipper(site.site, site.influxdb, recorder))
    return History(reader, recorder.tally)
