"""The tables `[influxdb]`, `[history]` and `[spool]`: where readings are stored."""

from urllib.parse import urlsplit

from pydantic import Field, field_validator

from jarwatch_schemas.backfill import MAX_BACKFILL_FRAMES
from jarwatch_schemas.site.field_types import Secret, Section, SitePath

BUCKET_PATTERN = r"^[^\x00-\x1f/\\]{1,100}$"


class Influx(Section):
    url: str
    """The server's address, such as `http://127.0.0.1:8086`."""
    bucket: str = Field("jarwatch", pattern=BUCKET_PATTERN)
    """On InfluxDB 1.x, the database. It is created if it is missing."""
    interval_s: float = Field(10.0, ge=0)
    """The time between stored frames while nothing changes; 0 keeps every frame."""
    org: str | None = None
    """For 2.x. It may be left out if the token can see only one organisation."""
    token: Secret | None = None
    """An API token, or for a 1.x login `username:password`."""
    ca_file: SitePath | None = None
    """The authority that signed the server's certificate; the system's store if left out."""
    retention_days: int = Field(400, ge=0, le=36_500)
    """For a bucket that jarwatch creates; 0 is unlimited. Health figures never expire."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        if "@" in url or "?" in url:
            raise ValueError('keep secrets out of the address: write token = { env = "NAME" }')
        try:
            parts = urlsplit(url)
            whole = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            whole = False
        if not whole:
            raise ValueError('write the whole address, such as "http://127.0.0.1:8086"')
        return url.rstrip("/")


class HistorySettings(Section):
    """The controller's own recent history. Readings also wait here until InfluxDB has them."""

    days: float = Field(31.0, gt=0, le=36_500)
    """Older readings are removed, once InfluxDB has them."""
    max_mb: float = Field(2000.0, ge=1)
    """Beyond this the oldest readings are removed, whether InfluxDB has them or not."""
    interval_s: float = Field(0.0, ge=0)
    """As `influxdb.interval_s`, for a site without InfluxDB."""


class SpoolSettings(Section):
    """An edge's store of the frames that the controller has not yet confirmed."""

    max_mb: float = Field(200.0, ge=0.1)
    """Beyond this the oldest frames are dropped."""
    resend_per_s: int = Field(50, ge=1, le=MAX_BACKFILL_FRAMES)
    """The most frames a second that are sent again."""
