"""Paths and URLs as they are handed to other processes."""

import os


def absolute(location: str | os.PathLike[str]) -> str:
    """Workers and scheduled runs have another working folder."""
    if "://" in (text := os.fspath(location)):
        from doaflow.storage.files.s3 import check_url

        check_url(text)  # before Prefect stores it
        return text
    return os.path.abspath(text)
