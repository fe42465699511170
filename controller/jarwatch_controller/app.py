"""Build the controller, with the integrations that a site file asks for."""

from typing import TYPE_CHECKING

from jarwatch_controller.history import attach_history
from jarwatch_controller.integrations.base import Integration
from jarwatch_controller.integrations.log import EventLog
from jarwatch_controller.life import attach_life
from jarwatch_controller.service.controller import Controller
from jarwatch_controller.service.reloader import OptionalIntegration, Reload, Reloader
from jarwatch_schemas.site.model import Site

if TYPE_CHECKING:
    from jarwatch_controller.console import Demo


def build_controller(
    site: Site, *, demo: "Demo | None" = None, reload: Reload | None = None
) -> Controller:
    """An optional integration is imported only if it is used: some load large libraries."""
    controller = Controller(site)
    controller.integrations.append(EventLog())
    history = attach_history(controller)
    life = attach_life(controller)

    def console() -> Integration:
        from jarwatch_controller.console import Console

        return Console(controller, history, demo=demo, life=life)

    def nut_server() -> Integration:
        from jarwatch_controller.integrations.nut.server import NutServer

        assert controller.site.nut
        return NutServer(controller, controller.site.nut)

    def upsd_client() -> Integration:
        from jarwatch_controller.integrations.nut.upsd import UpsdClient

        return UpsdClient(controller)

    def wake_on_lan() -> Integration:
        from jarwatch_controller.integrations.wake_on_lan import WakeOnLan

        return WakeOnLan()

    def notifier() -> Integration:
        from jarwatch_controller.integrations.notify.notifier import Notifier

        return Notifier(controller.site)

    def discovery() -> Integration:
        from jarwatch_controller.integrations.home_assistant import Discovery

        assert controller.site.home_assistant
        return Discovery(controller, controller.site.home_assistant)

    optional = [
        OptionalIntegration("[http]", _console_settings, console),
        OptionalIntegration("[nut]", lambda site: site.nut, nut_server),
        OptionalIntegration("upsd", _has_upsd_login, upsd_client),
        OptionalIntegration("wake", _wakes_servers, wake_on_lan),
        OptionalIntegration("[[notify]]", lambda site: site.notify, notifier),
        OptionalIntegration("[home_assistant]", lambda site: site.home_assistant, discovery),
    ]
    for each in optional:
        each.add_to(controller)
    if reload:
        controller.integrations.append(Reloader(controller, reload, optional))
    return controller


def _console_settings(site: Site) -> object:
    """Without the users. The console follows those by itself, so that no one is signed out."""
    return site.http and site.http.model_copy(update={"users": {}})


def _wakes_servers(site: Site) -> bool:
    return site.nut is not None and any(user.wake for user in site.nut.users.values())


def _has_upsd_login(site: Site) -> bool:
    return any(cabinet.upsd and cabinet.upsd.username for cabinet in site.cabinets.values())
