"""Doubts about the array's size, found before a long run is spent on it."""

import numpy as np

from doaflow.storage.files.errors import RecordingError
from doaflow.storage.files.limits import MAX_CHANNELS
from doaflow.storage.recordings.recording import RecordingFiles, open_recording
from doaflow.storage.trial.trial_file import Trial
from doaflow.tasks.reduce.framing import plan_blocks, size_doubts


def early_doubts(trial: Trial, first: RecordingFiles) -> tuple[str, ...]:
    """A recording is opened only on suspicion: it decides the channels and the frequencies."""
    geometry, analysis = trial.array.positions, trial.analysis
    if geometry is None or geometry.geographic or not 1 < len(geometry.points) <= MAX_CHANNELS:
        return ()
    given = analysis.band or analysis.bands or analysis.tones
    frequencies = None if given is None else np.maximum(np.abs(np.ravel(given)), 1e-30)
    if not any(size_doubts(geometry.points, trial, frequencies)):
        return ()
    try:
        return plan_blocks(open_recording(first, trial, verify=False).info, trial).doubts
    except (RecordingError, OSError):
        return ()  # The run itself reports it.
