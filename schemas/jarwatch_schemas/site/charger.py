"""The charger that takes a cabinet's setpoints."""

from jarwatch_schemas.site.base import Section


class Charger(Section):
    feeds_load: bool = True
    """Whether the same output also carries the load, so that it must never be switched off."""
