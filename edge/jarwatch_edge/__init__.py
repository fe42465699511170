"""The edge agent: it measures a cabinet, and makes the final decision on every output."""

__all__: list[str] = []
