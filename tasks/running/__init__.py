"""The Dask cluster, and keeping it busy."""
