"""What a run has left to do, and the keys under which it is kept."""
