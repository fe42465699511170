"""The running controller: its MQTT traffic, the order of its work, and its saved state."""

# Release 1's `attach_history` and `Console` take a `Controller`, which it had under this name.
from jarwatch_controller.service.controller import Controller as Controller
