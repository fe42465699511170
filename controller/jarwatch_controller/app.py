"""Build the controller, with the integrations that a site file asks for."""

from typing import TYPE_CHECKING

from jarwatch_controller.history import attach_history
from jarwatch_controller.integrations.log import EventLog
from jarwatch_controller.life import attach_life
from jarwatch_controller.service.controller import Controller
from jarwatch_schemas.site.model import Site

if TYPE_CHECKING:
    from jarwatch_controller.console import Demo


def build_controller(site: Site, *, demo: "Demo | None" = None) -> Controller:
    """An optional integration is imported only if it is used: some load large libraries."""
    controller = Controller(site)
    controller.integrations.append(EventLog())
    history = attach_history(controller)
    attach_life(controller)
    if site.http:
        from jarwatch_controller.console import Console

        controller.integrations.append(Console(controller, history, demo=demo))
    if site.nut:
        from jarwatch_controller.integrations.nut.server import NutServer

        controller.integrations.append(NutServer(controller, site.nut))
    if any(cabinet.upsd and cabinet.upsd.username for cabinet in site.cabinets.values()):
        from jarwatch_controller.integrations.nut.upsd import UpsdClient

        controller.integrations.append(UpsdClient(controller))
    if site.notify:
        from jarwatch_controller.integrations.notify.notifier import Notifier

        controller.integrations.append(Notifier(site))
    if site.home_assistant:
        from jarwatch_controller.integrations.home_assistant import Discovery

        controller.integrations.append(Discovery(controller, site.home_assistant))
    return controller
