"""The errors that a run would make on the known directions."""

import numpy as np

from doaflow.estimators.model.calibration import Calibration
from doaflow.estimators.numerics.angles import turned
from doaflow.storage.trial.keys import Analysis
from doaflow.tasks.calibrating.listening import Walk
from doaflow.tasks.reduce.calibration import Fitted, recalibrated
from doaflow.tasks.stages.estimate import estimate_reduced


def reported_errors(walk: Walk, folds: list[tuple[np.ndarray, Calibration]]) -> np.ndarray:
    """Of azimuth, by the default method. Each fold is some sightings and their calibration.

    NaN where no direction is reported.
    """
    analysis = Analysis(n_sources=1, elevation=walk.sightings.with_elevation)
    errors = np.full(len(walk.heard), np.nan)
    for which, calibration in folds:
        fitted = Fitted(walk.widened(calibration))
        for index in np.flatnonzero(which):
            heard = walk.heard[index]
            reduced = recalibrated(heard.loudest, None, fitted, check_polarity=False)
            found = estimate_reduced(reduced, analysis)["azimuth"].values[:, 0]
            if np.isfinite(found).any():
                errors[index] = np.nanmedian(turned(found - heard.azimuth))
    return errors
