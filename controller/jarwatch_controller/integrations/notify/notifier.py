"""Pass each cabinet's events to the destinations, unless the cabinet is in maintenance."""

import asyncio
import logging
from collections.abc import Mapping

from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.integrations.notify.destination import Destination
from jarwatch_controller.integrations.notify.digest import Notice, notice_of, notice_of_alarm
from jarwatch_controller.view import CabinetView, ResultView
from jarwatch_schemas.messages import Event
from jarwatch_schemas.site.model import Site

_LOGGERS_THAT_QUOTE_URLS = ("apprise", "urllib3", "requests_oauthlib", "oauthlib")


class Notifier(Integration):
    """Owns the destinations, and tracks which alarms were held back during maintenance."""

    def __init__(self, site: Site) -> None:
        for name in _LOGGERS_THAT_QUOTE_URLS:
            logging.getLogger(name).propagate = False
            logging.getLogger(name).addHandler(logging.NullHandler())
        self._destinations = [
            Destination(site.site, f"notify[{index}]", settings)
            for index, settings in enumerate(site.notify)
        ]
        self._sent_before: dict[str, set[tuple[object, ...]]] = {}
        """For each cabinet in maintenance, the alarms that were already sent before it began."""
        self._seen = set[str]()
        """The cabinets that have published a message since the controller started."""

    @property
    def faults(self) -> Mapping[str, str]:
        faults = [fault for destination in self._destinations if (fault := destination.fault)]
        return {"outlet_fault": "; ".join(faults)} if faults else {}

    def on_result(self, cabinet: CabinetView, result: ResultView) -> None:
        if not result.publications:
            return
        events = (message for _, message in result.publications if isinstance(message, Event))
        notices = [notice for event in events if (notice := notice_of(cabinet.name, event))]
        if cabinet.state.maintenance or cabinet.name in self._sent_before:
            notices = self._through_maintenance(cabinet, notices, result)
        self._seen.add(cabinet.name)
        for notice in notices:
            for destination in self._destinations:
                destination.offer(notice)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for destination in self._destinations:
                tasks.create_task(destination.run())

    def _through_maintenance(
        self, cabinet: CabinetView, notices: list[Notice], result: ResultView
    ) -> list[Notice]:
        """Send nothing during maintenance. When it ends, send the active alarms not yet sent."""
        name, state = cabinet.name, cabinet.state
        active = [notice_of_alarm(name, alarm, result.now.wall) for alarm in state.alarms]
        # After a restart in maintenance, it is not known which were sent, so assume none.
        announced = active if name in self._seen else []
        sent_before = self._sent_before.setdefault(name, {notice.subject for notice in announced})
        sent_before -= {notice.subject for notice in notices}
        if state.maintenance:
            return []
        del self._sent_before[name]
        left = {notice.subject: notice for notice in active if notice.subject not in sent_before}
        return list((left | {notice.subject: notice for notice in notices}).values())
