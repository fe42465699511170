"""Sources of readings. `base` defines a source, and `poller` reads all of them for a frame."""
