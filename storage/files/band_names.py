"""The name by which a listed band goes in results and filters."""

from collections.abc import Sequence


def band_name(band: Sequence[float]) -> str:
    """Such as `150-380`."""
    return "-".join(f"{edge:.12g}" for edge in band)
