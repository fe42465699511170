"""The edge agent: it measures a cabinet, and has the last word on its outputs."""

__all__: list[str] = []
