"""The web console, with `/healthz` and `/metrics`."""

from jarwatch_controller.console.access import read_token
from jarwatch_controller.console.demo import Demo, Narration, Stunt
from jarwatch_controller.console.server import Console

__all__ = ["Console", "Demo", "Narration", "Stunt", "read_token"]
