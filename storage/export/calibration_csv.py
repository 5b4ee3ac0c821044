"""A calibration as the table that `array.calibration` reads."""

from collections.abc import Mapping, Sequence

import numpy as np

from doaflow.estimators.model.calibration import Calibration
from doaflow.storage.export.to_csv import text_cell


def calibration_csv(
    calibration: Calibration, ids: Sequence[str], measured_at: Mapping[str, float] | None = None
) -> str:
    """Sensor by sensor, without the columns that would change nothing."""
    response = calibration.response
    # At radio frequencies a delay's last digits are still a phase.
    columns = {
        "frequency": (calibration.frequencies[:, None, None], 12),
        "azimuth": (calibration.azimuths[:, None], 6),
        "gain": (np.abs(response), 5),
        "phase": (np.angle(response, deg=True).round(3), 6),
        "delay": (calibration.delay, 9),
        **{
            f"d{axis}": (shift.round(12), 6)
            for axis, shift in zip("xyz", calibration.shift.T, strict=True)
        },
        "uncertainty": (calibration.uncertainty[:, None], 2),
        **{name: (np.array(value), 9) for name, value in (measured_at or {}).items()},
    }
    cells = {"sensor": np.repeat(list(map(text_cell, ids)), response[..., 0].size).tolist()}
    for name, (values, digits) in columns.items():
        if values.any() or name == "phase":
            by_sensor = np.moveaxis(np.broadcast_to(values + 0.0, response.shape), 2, 0)
            cells[name] = [f"{value:.{digits}g}" for value in by_sensor.ravel().tolist()]
    return "".join(
        f"{','.join(row)}\n" for row in [list(cells), *zip(*cells.values(), strict=True)]
    )
