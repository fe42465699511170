"""The decisions of a switched bank."""
