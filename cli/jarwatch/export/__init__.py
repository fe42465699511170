"""`jarwatch export`: readings, events, daily trends or the register, as CSV."""
