"""Prefect flows, schedules and the embedded server."""
