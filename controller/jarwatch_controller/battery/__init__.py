"""Lead-acid logic. Pure: live control, replay and log analysis all run this code."""
