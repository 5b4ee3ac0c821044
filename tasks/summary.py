"""How a run went."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from doaflow.storage.archive.records import Failure, Result

_LISTED = 20
# The share of blocks that can be unexplained without the array being at fault.
_MANY = 0.1


@dataclass(frozen=True)
class Outcome:
    """What became of one recording."""

    recording: str
    n_blocks: int = 0
    n_detections: int = 0
    n_unexplained: int = 0  # blocks, by the method that has most
    methods: tuple[str, ...] = ()  # those whose results were archived
    warnings: tuple[str, ...] = ()
    failures: tuple[Failure, ...] = ()
    is_waiting: bool = False  # its files changed while they were being read
    setback: str | None = None  # why it is to be tried again; nothing has been recorded


@dataclass(frozen=True)
class Summary:
    """What `run` and `reanalyze` return. docs/pipeline.md says which of it is public."""

    archive: str
    recordings: tuple[Outcome, ...] = ()  # those that were worked on
    n_unchanged: int = 0
    waiting: tuple[str, ...] = ()
    earlier_failures: tuple[Failure, ...] = ()
    warnings: Mapping[str, Sequence[str]] = field(default_factory=dict)  # recordings, by text
    doubts: tuple[str, ...] = ()  # the warnings that were given before the work
    n_cleaned: int = 0

    def __repr__(self) -> str:
        return f"<Summary: {self.headline}>"

    @property
    def n_archived(self) -> int:
        return sum(bool(each.methods) for each in self.recordings)

    @property
    def n_blocks(self) -> int:
        return sum(each.n_blocks for each in self.recordings)

    @property
    def n_detections(self) -> int:
        return sum(each.n_detections for each in self.recordings)

    @property
    def failures(self) -> tuple[Failure, ...]:
        return tuple(failure for each in self.recordings for failure in each.failures)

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

    def details(self, *, with_doubts: bool = True) -> list[str]:
        """A line for each thing that needs attention. They quote the user's text as it is."""
        warnings = [
            f"warning: {_some(sorted(names))}: {text}"
            for text, names in self.warnings.items()
            if with_doubts or text not in self.doubts
        ]
        failures = self.failures
        # An array of the wrong size fails every recording alike.
        if self.doubts and len({(each.method, each.reason) for each in failures}) == 1:
            names = _some(sorted(each.recording for each in failures))
            failures = (replace(failures[0], recording=names),)
        if (n_unexplained := sum(o.n_unexplained for o in self.recordings)) > _MANY * self.n_blocks:
            worst = [o.recording for o in self.recordings if o.n_unexplained > _MANY * o.n_blocks]
            warnings.insert(
                0,
                f"warning: {_some(worst)}: {n_unexplained:,} of the run's "
                f"{count(self.n_blocks, 'block')} hold signal that the directions do not explain; "
                "check array.positions and their units, the order of the channels, "
                "array.calibration, and analysis.elevation",
            )
        lines = [
            *capped(warnings, "warnings"),
            *capped([f"waiting for the next run: {name}" for name in self.waiting], "waiting"),
            *capped(sorted(f"failed: {describe(f)}" for f in failures), "failed"),
            *capped([f"failed earlier: {describe(f)}" for f in self.earlier_failures], "failed"),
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


def capped(lines: list[str], what: str) -> list[str]:
    if len(lines) <= _LISTED:
        return lines
    return [*lines[:_LISTED], f"… and {len(lines) - _LISTED:,} more {what}"]
