"""The dashboards, as code. `make dashboards` writes them to grafana/dashboards."""

from grafana.generator import cabinet, discharge, fleet, health, life, system
from grafana.generator.shared import to_json


def dashboards() -> dict[str, str]:
    """Each file's name and text."""
    pages = [module.dashboard() for module in (fleet, cabinet, discharge, health, life, system)]
    return {f"{page.uid.removeprefix('jarwatch-')}.json": to_json(page) for page in pages}
