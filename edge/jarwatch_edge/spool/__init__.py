"""Frames stay on the edge until the controller says that they are stored."""

from jarwatch_edge.spool.spool import Spool

__all__ = ["Spool"]
