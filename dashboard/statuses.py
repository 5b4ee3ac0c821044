"""What each status of a block means to a reader."""

import numpy as np

MEANINGS = {
    "ok": "estimated normally",
    "ambiguous": "another direction fits about as well",
    "unexplained": "there is clear signal that the directions do not account for",
    "not_converged": "the solver did not converge",
    "no_heading": "the heading is unknown, so there is no bearing",
    "too_few_channels": "too few usable channels",
    "leakage": "louder frequencies leak into the band",
    "not_finite": "the samples hold NaN or infinity",
    "gap": "samples are missing",
    "silent": "every channel is zero",
    "unknown": "written by a later doaflow",
}
NAMES = tuple(MEANINGS)


def codes_of(statuses: np.ndarray, present: list[str]) -> np.ndarray:
    """Indexes into NAMES. `present` lists the statuses that occur, and is mostly just `ok`."""
    codes = np.zeros(len(statuses), np.int8)
    for name in present:
        if name != "ok":
            codes[statuses == name] = NAMES.index(name if name in NAMES else "unknown")
    return codes
