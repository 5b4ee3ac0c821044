"""How every kernel is compiled."""

from typing import Any

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
}
