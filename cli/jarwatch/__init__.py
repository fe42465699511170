"""The `jarwatch` command."""
