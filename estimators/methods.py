"""The table of methods: a new one is a new file and a line here."""

from collections.abc import Mapping
from types import MappingProxyType

from .method import Method

METHODS: Mapping[str, Method] = MappingProxyType(
    {
        # Ours
        # Gridless
        # Classical
        # On-grid
        # Off-grid
    }
)
