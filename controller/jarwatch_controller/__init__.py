"""The controller: it decides for every cabinet of a site."""

from jarwatch_schemas.site.model import Site

__all__ = ["run_controller"]


async def run_controller(site: Site) -> None:
    """Serve `site`, as `load_site` returns it, until cancelled."""
    # Imported here, so that the battery logic can be used without the service's libraries.
    from jarwatch_controller.app import build_controller

    await build_controller(site).run()
