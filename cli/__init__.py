"""The `doaflow` command."""
