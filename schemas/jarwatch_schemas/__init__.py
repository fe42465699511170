"""Topics, messages, the site file, battery profiles and the MQTT link."""

from jarwatch_schemas.commands import Reply
from jarwatch_schemas.messages import Event, Frame, Setpoint, ShutdownOrder, State, StringFrame
from jarwatch_schemas.site.errors import SiteError
from jarwatch_schemas.site.loader import load_site
from jarwatch_schemas.topics import Leaf, topic

__all__ = [
    "Event",
    "Frame",
    "Leaf",
    "Reply",
    "Setpoint",
    "ShutdownOrder",
    "SiteError",
    "State",
    "StringFrame",
    "load_site",
    "topic",
]
