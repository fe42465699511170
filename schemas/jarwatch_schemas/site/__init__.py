"""The site file. `model` is the whole file, `loader` reads it, and the rest are its tables."""
