"""Methods that work on the continuum of directions, for lines of sensors."""
