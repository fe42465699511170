"""The controller: it decides for every cabinet of a site.

`app` builds it. `service` runs it, and passes frames and `commands` to each `cabinet`, whose
calculations are in `battery`. `integrations`, `history`, `life` and `console` see the results
through `view`.
"""

from jarwatch_schemas.site.model import Site

__all__ = ["run_controller"]


async def run_controller(site: Site) -> None:
    """Serve `site`, as `load_site` returns it, until cancelled."""
    # Imported here, so that importing the battery logic does not load the MQTT libraries.
    from jarwatch_controller.app import build_controller

    await build_controller(site).run()
