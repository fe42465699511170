"""The outlets that tell servers and people."""

from jarwatch_schemas.site.base import Port, Section


class Nut(Section):
    host: str = "127.0.0.1"
    port: Port = 3493


class Upsd(Section):
    """An existing NUT server that is told to force a shutdown."""


class Notify(Section):
    """One destination for notifications."""


class HomeAssistant(Section):
    """Home Assistant's MQTT discovery."""
