"""The table of methods: a new one is a new file and a line here."""

from collections.abc import Mapping
from types import MappingProxyType

from .auto import method as auto
from .gridless import gls
from .method import Method

METHODS: Mapping[str, Method] = MappingProxyType(
    {
        "auto": auto.METHOD,
        # Gridless
        "gls": gls.METHOD,
        # Classical
        # On-grid
        # Off-grid
    }
)
