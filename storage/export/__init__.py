"""Results as a table, and a writer for each format."""
