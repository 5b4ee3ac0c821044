"""Signal processing from samples to covariances. It reads and writes nothing."""
