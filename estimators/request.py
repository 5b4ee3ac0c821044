"""Whether a method can answer a question about an array."""

import math

from .arrays import Reals
from .capacity import most_correlated_sources, most_uncorrelated_sources
from .geometry import SensorArray
from .manifold import Manifold, manifold_of
from .method import Method, Support
from .methods import METHODS
from .settings import Settings
from .space import SLOWNESS
from .waves import Waves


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
    lacking = [need for need in needs if need not in method.supports]
    if lacking:
        fitting = [name for name, other in METHODS.items() if set(needs) <= set(other.supports)]
        return (
            f"{settings.method} does not support {' or '.join(map(repr, lacking))}, which these "
            f"data need; methods that fit: {', '.join(fitting)}"
        )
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
