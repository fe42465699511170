"""The product as it is in this tree."""

from jarwatch_controller.cabinet import Cabinet
from jarwatch_controller.cabinet.result import Now
from jarwatch_controller.commands.handler import CommandHandler
from jarwatch_edge.gate import Gate, Latch
from jarwatch_edge.gate.latch_file import reconcile
from jarwatch_edge.ports import Relays
from jarwatch_schemas.messages import Answers, Frame, StringFrame
from jarwatch_schemas.profile import Profile
from jarwatch_schemas.site.model import CabinetSettings, CabinetSpec
from jarwatch_schemas.topics import Leaf

__all__ = [
    "Answers",
    "Cabinet",
    "CabinetSettings",
    "CabinetSpec",
    "CommandHandler",
    "Frame",
    "Gate",
    "Latch",
    "Leaf",
    "Now",
    "Profile",
    "Relays",
    "StringFrame",
    "reconcile",
    "run_command",
    "unpack",
]


def unpack(result):
    """A cabinet's result as its `(leaf, message)` pairs, and whether to save its memory."""
    return result.publications, result.save


def run_command(handler, name, payload, now):
    """Whether the command was accepted, and the cabinet's result."""
    answer = handler.take(name, payload, now, source="test")
    return answer.reply.ok, answer.out
