"""Whether a method can answer a question about an array."""

import math
from collections.abc import Iterator

from .auto.freedom import is_wide_band
from .methods import METHODS
from .model.capacity import most_correlated_sources, most_uncorrelated_sources
from .model.declaration import Method, Support
from .model.directions import SLOWNESS
from .model.manifold import Manifold, manifold_of
from .model.pattern import in_gaps, round_the_circle
from .model.sensor_array import SensorArray
from .model.waves import Waves
from .numerics.array_types import Reals
from .settings import Settings


class AliasingWarning(UserWarning):
    """The sensors are more than half a wavelength apart, so two directions can look the same."""


def check_request(array: SensorArray, waves: Waves, settings: Settings, n_snapshots: Reals) -> None:
    """Raise ValueError unless the settings fit the array and the longest of the blocks."""
    longest = max(n_snapshots.max(), 1.0) if n_snapshots.size else math.inf
    fault = misfit(manifold_of(array, waves, settings.elevation), settings, longest)
    if fault:
        raise ValueError(fault)


def misfit(manifold: Manifold, settings: Settings, n_snapshots: float) -> str | None:
    """Why the request cannot be answered, if it cannot."""
    method, needs = METHODS[settings.method], _needs(manifold, n_snapshots)
    if objection := _objection(method, manifold, needs):
        fitting = [
            name for name, other in METHODS.items() if not _objection(other, manifold, needs)
        ]
        return f"{settings.method} {objection}; methods that fit: {', '.join(fitting)}"
    most = most_sources(manifold, method, n_snapshots)
    if settings.n_sources is not None and settings.n_sources > most:
        few = f" from {n_snapshots:g} snapshot(s)" if n_snapshots < manifold.n_sensors else ""
        return (
            f"{settings.method} can identify at most {most} source(s) with these "
            f"{manifold.n_sensors} sensors{few}, not {settings.n_sources}"
        )
    return settings.method_options().misfit(manifold, n_snapshots, settings.n_sources)


def most_sources(manifold: Manifold, method: Method, n_snapshots: float) -> int:
    """The largest count that the data can determine."""
    most = most_correlated_sources(manifold, n_snapshots)
    if "more sources than sensors" in method.supports and n_snapshots >= manifold.n_sensors:
        return max(most, most_uncorrelated_sources(manifold))
    return most


def aliasing_note(manifold: Manifold) -> str | None:
    lattice = manifold.lattice
    if lattice is None or lattice.spacings.max() <= 0.5 * (1 + 1e-6):
        return None
    return (
        f"the sensors are {lattice.spacings.max():.3g} wavelengths apart at the highest frequency; "
        "above 0.5, directions can alias, and blocks where they do get the status 'ambiguous'"
    )


def heights_notes(manifold: Manifold, method: Method) -> Iterator[str]:
    """Only `auto` fits a wave's vertical slowness, and only a wide band always shows it."""
    is_used = method.family == "auto" and is_wide_band(manifold)
    if manifold.space.shape == SLOWNESS and manifold.heights is not None and not is_used:
        yield (
            "the sensors' heights are not used with a range of speeds, so a wave that rises or "
            "falls may be bent by degrees; `auto` uses them in a wide band"
        )


def calibration_notes(manifold: Manifold, azimuths: Reals) -> Iterator[str]:
    """Where the band or the `azimuths` found lie beyond what the calibration covers."""
    calibration, hertz = manifold.calibration, manifold.waves.frequencies
    if calibration is None:
        return
    low, high = calibration.frequency_range
    if hertz and (min(hertz) < low or max(hertz) > high):
        yield f"the calibration covers only {max(low, 0):.6g} to {high:.6g} Hz of the band"
    if in_gaps(round_the_circle(calibration.azimuths, manifold.is_line)[0], azimuths).any():
        yield "some sources lie outside the azimuths that the calibration covers"


def _objection(method: Method, manifold: Manifold, needs: list[Support]) -> str | None:
    lacking = [need for need in needs if need not in method.supports]
    if not lacking:
        return method.objection(manifold)
    calibrated = manifold.calibration is not None and "any geometry" in lacking
    return (
        f"does not support {' or '.join(map(repr, lacking))}, which these "
        f"data{' and their calibration' * calibrated} need"
    )


def _needs(manifold: Manifold, n_snapshots: float) -> list[Support]:
    needs: list[Support] = ["any geometry"]
    if manifold.lattice is not None:
        needs = ["uniform line" if manifold.lattice.is_full else "sparse line"]
    if manifold.space.dimension == 2:
        needs.append("speed" if manifold.space.shape == SLOWNESS else "elevation")
    if len(manifold.space.scales) > 1:
        needs.append("band")
    if n_snapshots < 2:
        needs.append("one snapshot")
    return needs
