"""File readers, the Zarr stores and the archive."""
