"""The trial file, and the tables that it points at."""
