"""The way from a low battery to a dropped load, and back."""

from jarwatch_controller.battery.shutdown.machine import step
from jarwatch_controller.battery.shutdown.sequence import Order, Sequence
from jarwatch_controller.battery.shutdown.timing import is_low

__all__ = ["Order", "Sequence", "is_low", "step"]
