"""The I/O that edge and controller share: MQTT, files, worker threads and rate limits."""

__all__: list[str] = []
