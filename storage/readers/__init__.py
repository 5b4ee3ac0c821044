"""One reader per file format, and the table that picks among them by content."""
