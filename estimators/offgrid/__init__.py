"""Methods that start on a grid and move off it."""
