"""The one reader of battery logs. `reader.read_log` is the way in."""

__all__: list[str] = []
