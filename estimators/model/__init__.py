"""The array, its waves and directions, and what a method is given and declares."""
