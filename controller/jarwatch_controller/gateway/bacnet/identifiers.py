"""Which BACnet object stands for a point."""

from jarwatch_controller.gateway.points import ADDRESSES, Analog, Binary, MultiState, Placed
from jarwatch_schemas.site.gateway import BacnetSettings

OBJECT_TYPES = {Analog: "analog-input", Binary: "binary-input", MultiState: "multi-state-input"}


def instance_of(number: int, placed: Placed) -> int:
    """The cabinet's number, and then the four digits of the point's address."""
    return number * ADDRESSES + placed.address


def is_served(placed: Placed, settings: BacnetSettings) -> bool:
    return settings.jars or placed.place.jar is None
