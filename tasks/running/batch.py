"""Some recordings that go through the stages together: what one stage's task hands to the next."""

from collections.abc import Sequence
from typing import Literal, Protocol

Stage = Literal["reduce", "estimate", "archive"]


class Carrier(Protocol):
    def advance(self, stage: Stage) -> list[str]:
        """Do a stage from what the one before it left, and describe the failures that are new."""


class Batch:
    """Each method submits its stage's work, waits for it, and may be called again to redo it.

    It is no dataclass: Prefect would draw an edge between any two that share a field's value.
    """

    def __init__(self, title: str, carrier: Carrier, failures: Sequence[str] = ()) -> None:
        self.title, self._carrier = title, carrier
        self.failures = failures  # in the last stage. The other recordings go on

    def reduced(self) -> "Batch":
        return self._after("reduce")

    def estimated(self) -> "Batch":
        return self._after("estimate")

    def archived(self) -> "Batch":
        return self._after("archive")

    def _after(self, stage: Stage) -> "Batch":
        return Batch(self.title, self._carrier, self._carrier.advance(stage))
