"""The gate that every output passes. It works without a broker, and has the last word."""

from jarwatch_edge.gate.load import Gate as Gate
from jarwatch_edge.gate.load import Latch as Latch
