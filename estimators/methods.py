"""The table of methods: a new one is a new file and a line here."""

from collections.abc import Mapping
from types import MappingProxyType

from .auto import method as auto
from .method import Method

METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "auto": auto.METHOD,
        # Gridless
        # Classical
        # On-grid
        # Off-grid
    }
)
