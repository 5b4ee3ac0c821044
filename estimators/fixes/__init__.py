"""Places of sources, from the bearings of several arrays."""
