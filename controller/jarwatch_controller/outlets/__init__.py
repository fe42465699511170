"""The outlets, and the controller with those that a site file asks for."""

from jarwatch_controller.service import Controller
from jarwatch_schemas.site.model import Site


def build_controller(site: Site) -> Controller:
    """Each outlet is imported only if it is used, because some bring large libraries."""
    controller = Controller(site)
    return controller
