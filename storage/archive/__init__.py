"""The archive: its stores, its commit records, and reading results back."""
