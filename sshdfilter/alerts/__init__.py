"""Alerts by mail, by a command and through Apprise."""
