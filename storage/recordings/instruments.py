"""What station files and headers say of how each sensor points and responds."""

from collections.abc import Iterator, Sequence

import numpy as np

from doaflow.storage.files.sensor_ids import abridge
from doaflow.storage.trial.positions import Instrument

# Sensors within 20° of one axis see nearly the same motion.
_ALIGNED = np.cos(np.radians(20))
_LIKE_POLES = 0.1
_LIKE_SENSITIVITIES = 2.0


def compare_instruments(
    ids: Sequence[str], instruments: Sequence[Instrument]
) -> tuple[tuple[int, ...], list[str]]:
    """The channels to invert, and notes on those and on differences that are not corrected."""
    axes = np.array([_axis(*pair) for pair in zip(ids, instruments, strict=True)])
    usual = axes[abs(axes @ axes.T).sum(axis=1).argmax()]
    along = axes @ (usual * np.sign(usual[abs(usual).argmax()]))
    is_opposed = (along < -_ALIGNED) != [(each.sensitivity or 1) < 0 for each in instruments]
    is_opposed &= not is_opposed.all()
    notes = list(_response_notes(instruments))
    if is_opposed.any():
        notes.append(
            "inverted, because the dip, the azimuth or the sensitivity's sign is opposite to the "
            f"others': {abridge(np.array(ids)[is_opposed].tolist())}"
        )
    if (is_askew := axes.any(axis=1) & (abs(along) < _ALIGNED)).any():
        notes.append(
            "the dip or azimuth is not along the others', which is not corrected (leave them out "
            f"with array.drop): {abridge(np.array(ids)[is_askew].tolist())}"
        )
    return tuple(np.flatnonzero(is_opposed).tolist()), notes


def _axis(channel_id: str, instrument: Instrument) -> np.ndarray:
    """The direction (east, north, up) of positive motion; zero where none is given."""
    if instrument.dip is None:
        return np.zeros(3)
    turn, dip = np.radians([instrument.azimuth or 0.0, instrument.dip])
    # A pressure sensor has no direction, but a dip of ±90 gives its polarity.
    if channel_id.count(".") == 3 and channel_id.rpartition(".")[2][1:2] == "D":
        return np.array([0, 0, -np.rint(np.sin(dip))])
    return np.array([np.sin(turn) * np.cos(dip), np.cos(turn) * np.cos(dip), -np.sin(dip)])


def _response_notes(instruments: Sequence[Instrument]) -> Iterator[str]:
    poles = [each.poles for each in instruments if each.poles]
    gains = [abs(each.sensitivity) for each in instruments if each.sensitivity]
    if (
        len({each.units for each in instruments} - {""}) > 1
        or any(len(p) != len(poles[0]) or not np.allclose(p, poles[0], _LIKE_POLES) for p in poles)
        or (gains and max(gains) > _LIKE_SENSITIVITIES * min(gains))
    ):
        yield (
            "array.positions gives the sensors different responses, which are not applied; "
            "remove them from the samples first, or give array.calibration"
        )
