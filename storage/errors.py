"""Errors whose message is meant for the user: each names the file and the cause."""


class DoaflowError(Exception):
    """A fault in what doaflow was given, as opposed to a bug in doaflow."""


class RequestError(DoaflowError):
    """The trial file, the archive or the arguments are unusable, so nothing can be done."""


class RecordingError(DoaflowError):
    """One recording cannot be processed, and trying again will not help until it changes."""
