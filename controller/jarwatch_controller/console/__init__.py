"""The web console, with `/healthz` and `/metrics`."""

from jarwatch_controller.console.access import read_token
from jarwatch_controller.console.demo import Demo, DemoAction, Narration
from jarwatch_controller.console.server import Console

Stunt = DemoAction
"""Its name in release 1."""

__all__ = ["Console", "Demo", "Narration", "Stunt", "read_token"]
