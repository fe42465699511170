"""A simulated switched bank. It shares no rule with the gate that it tests."""
