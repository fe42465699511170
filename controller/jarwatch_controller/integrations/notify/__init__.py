"""Notifications to people, through Apprise."""
