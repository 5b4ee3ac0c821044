"""Some recordings that go through the stages together: what one stage's task hands to the next."""

from dataclasses import dataclass, replace
from typing import Literal, Protocol

Stage = Literal["reduce", "estimate", "archive"]


class Carrier(Protocol):
    def advance(self, stage: Stage) -> list[str]:
        """Do a stage from what the one before it left, and describe the failures that are new."""


@dataclass(frozen=True)
class Batch:
    """Each method submits its stage's work, waits for it, and may be called again to redo it."""

    title: str
    carrier: Carrier
    failures: tuple[str, ...] = ()  # in the last stage. The other recordings go on

    def reduced(self) -> "Batch":
        return self._after("reduce")

    def estimated(self) -> "Batch":
        return self._after("estimate")

    def archived(self) -> "Batch":
        return self._after("archive")

    def _after(self, stage: Stage) -> "Batch":
        return replace(self, failures=tuple(self.carrier.advance(stage)))
