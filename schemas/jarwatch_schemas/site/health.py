"""How a cabinet's health is judged."""

from jarwatch_schemas.site.base import Section


class HealthSettings(Section):
    """Settings of the health checks."""
