"""The I/O that edge and controller share: MQTT, NUT, files, threads, rate limits and extras."""

__all__: list[str] = []
