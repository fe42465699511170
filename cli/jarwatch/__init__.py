"""The `jarwatch` command."""

__all__: list[str] = []
