"""Where history is kept."""

from pydantic import Field

from jarwatch_schemas.site.base import Section


class Influx(Section):
    url: str
    bucket: str = "jarwatch"
    """On InfluxDB 1.x, the database."""
    interval_s: float = Field(10.0, ge=0)
    """Time between the frames kept while all is quiet; 0 keeps every frame."""


class History(Section):
    """The controller's own recent history."""


class Spool(Section):
    """An edge's store of the frames that the controller has yet to confirm."""
