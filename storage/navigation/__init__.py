"""Logs of where a platform was and how it lay."""
