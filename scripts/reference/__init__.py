"""Generate the reference pages from the code: `python -m scripts.reference`."""

from scripts.reference import alarms, interface, points, settings


def pages() -> dict[str, str]:
    """Each generated file, by its path under docs/."""
    tables = {"reference/alarms.md": alarms.page(), "reference/settings.md": settings.page()}
    tables["reference/points.md"] = points.page()
    return tables | interface.files()
