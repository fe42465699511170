"""The I/O that edge and controller share: MQTT, NUT, files, worker threads and rate limits."""

__all__: list[str] = []
