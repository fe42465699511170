"""The parts of the gauge: the count, the load, and what a discharge's voltage shows."""
