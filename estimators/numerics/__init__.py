"""Arithmetic that knows nothing of sensors or directions."""
