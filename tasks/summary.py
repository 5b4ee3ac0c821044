"""How a run went."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from doaflow.storage.archive.records import Failure, Result

_LISTED = 20
# The share of blocks that can be unexplained without the array being at fault.
_MANY = 0.1


@dataclass
class Outcome:
    """What became of one recording."""

    recording: str
    n_blocks: int = 0
    n_detections: int = 0
    n_unexplained: int = 0  # blocks, by the method that has most
    methods: list[str] = field(default_factory=list)  # those whose results were archived
    warnings: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    is_waiting: bool = False  # its files changed while they were being read
    setback: BaseException | None = None  # it is to be tried again, and nothing has been recorded


@dataclass
class Summary:
    archive: str
    n_archived: int = 0
    n_blocks: int = 0
    n_detections: int = 0
    n_unexplained: int = 0
    unexplained: list[str] = field(default_factory=list)  # the recordings in which many are
    n_unchanged: int = 0
    n_cleaned: int = 0
    waiting: list[str] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    earlier_failures: list[Failure] = field(default_factory=list)
    warnings: dict[str, list[str]] = field(default_factory=dict)  # by text
    doubts: list[str] = field(default_factory=list)  # warnings that are given before the work

    def add_all(self, outcomes: Iterable[Outcome]) -> None:
        for outcome in outcomes:
            self._add(outcome)

    def _add(self, outcome: Outcome) -> None:
        self.n_archived += bool(outcome.methods)
        self.n_blocks += outcome.n_blocks
        self.n_detections += outcome.n_detections
        self.n_unexplained += outcome.n_unexplained
        if outcome.n_unexplained > _MANY * outcome.n_blocks:
            self.unexplained.append(outcome.recording)
        self.failures += outcome.failures
        if outcome.is_waiting:
            self.waiting.append(outcome.recording)
        for text in dict.fromkeys(outcome.warnings):
            self.warnings.setdefault(text, []).append(outcome.recording)

    @property
    def headline(self) -> str:
        failed = {failure.recording for failure in self.failures + self.earlier_failures}
        done = f"{count(self.n_archived, 'recording')} archived"
        if self.n_archived:
            done += f" ({count(self.n_blocks, 'block')}, {count(self.n_detections, 'detection')})"
        others = {
            "unchanged": self.n_unchanged,
            "still being written": len(self.waiting),
            "failed": len(failed),
        }
        return ", ".join(
            [done, *(f"{number:,} {what}" for what, number in others.items() if number)]
        )

    def details(self) -> list[str]:
        """A line for each thing that needs attention. They quote the user's text as it is."""
        warnings = [
            f"warning: {_some(sorted(names))}: {text}" for text, names in self.warnings.items()
        ]
        failures = self.failures
        # An array of the wrong size fails every recording alike.
        if self.doubts and len({(each.method, each.reason) for each in failures}) == 1:
            failures = [
                replace(failures[0], recording=_some(sorted(f.recording for f in failures)))
            ]
        if self.n_unexplained > _MANY * self.n_blocks:
            warnings.insert(
                0,
                f"warning: {_some(sorted(self.unexplained))}: {self.n_unexplained:,} of the run's "
                f"{count(self.n_blocks, 'block')} hold signal that the directions do not explain; "
                "check array.positions and their units, the order of the channels, "
                "array.calibration, and analysis.elevation",
            )
        lines = [
            *_capped(warnings, "warnings"),
            *_capped([f"waiting for the next run: {name}" for name in self.waiting], "waiting"),
            *_capped(sorted(f"failed: {describe(f)}" for f in failures), "failed"),
            *_capped([f"failed earlier: {describe(f)}" for f in self.earlier_failures], "failed"),
        ]
        if self.earlier_failures:
            lines.append(
                "Earlier failures are tried again once they change, or with --retry-failed."
            )
        if self.n_cleaned:
            lines.append(f"Removed {count(self.n_cleaned, 'abandoned store')}.")
        return lines


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe(failure: Failure) -> str:
    method = f" with {failure.method}" if failure.method else ""
    return f"{failure.recording}{method}: {failure.reason}"


def telling_settings(result: Result) -> str:
    """The keys of [analysis] that differ from their defaults."""
    from doaflow.storage.trial.keys import Analysis

    settings = result.settings | {"options": result.settings["options"].get(result.method, {})}
    defaults = Analysis().model_dump(mode="json") | {"method": result.method}
    return " ".join(
        f"{key}={json.dumps(value, separators=(',', ':'))}"
        for key, value in settings.items()
        if value != defaults.get(key)
    )


def _some(names: list[str]) -> str:
    more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
    return ", ".join(names[:3]) + more


def _capped(lines: list[str], what: str) -> list[str]:
    if len(lines) <= _LISTED:
        return lines
    return [*lines[:_LISTED], f"… and {len(lines) - _LISTED:,} more {what}"]
