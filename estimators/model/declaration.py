"""What a method declares about itself."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from .manifold import Manifold
from .problem import Order, Problem, Solution

Refinement = Literal["none", "music", "ml"]
Family = Literal["auto", "classical", "on-grid", "off-grid", "gridless"]
Support = Literal[
    "uniform line",
    "sparse line",
    "any geometry",
    "elevation",
    "speed",
    "band",
    "one snapshot",
    "more sources than sensors",
    "cvxpy",
]

LINES: tuple[Support, ...] = ("uniform line", "sparse line", "band")
AZIMUTH: tuple[Support, ...] = (*LINES, "any geometry")
ANY_SEARCH: tuple[Support, ...] = (*AZIMUTH, "elevation", "speed")


class Options(BaseModel):
    """The base of each method's options; as it stands, for a method that has none."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def misfit(self, manifold: Manifold, n_snapshots: float, n_sources: int | None) -> str | None:
        """Why these options cannot be applied to such data, if they cannot."""
        return None

    def most_sources(self) -> int | None:
        """The largest count that these options allow, if they limit it."""
        return None


@dataclass(frozen=True)
class Method:
    """An entry of `METHODS`. Its `description`, `family` and `supports` are public."""

    description: str
    family: Family
    supports: tuple[Support, ...]
    solve: Callable[[Problem, Any], Solution] = field(repr=False)
    """Takes the problem and an instance of `options`."""
    options: type[Options] = field(default=Options, repr=False)
    order: Order = "test"
    refine: Refinement = "none"
    version: int = 1
    """Raise it when results change, so that archives redo them."""
    objection: Callable[[Manifold], str | None] = field(default=lambda _: None, repr=False)
    """Why it cannot take an array of a kind that it supports, in words that follow its name."""
