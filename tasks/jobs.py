"""The work to be done on one recording, and the keys under which it is kept."""

import importlib.metadata
import json
from dataclasses import dataclass
from functools import cache
from typing import Any

from doaflow.estimators.methods import METHODS
from doaflow.storage.journal import digest
from doaflow.storage.recording import RecordingFiles
from doaflow.storage.records import Failure, Result
from doaflow.storage.trial import Analysis, Trial

# Raise one when its stage gives other numbers for the same input, so that archives redo it.
STAGE_VERSIONS = {"ingest": 1, "reduce": 1, "estimate": 1}
_LIBRARIES = ("doaflow", "numpy", "scipy", "numba", "xarray")
_LONGEST_SETTING = 20_000


@cache
def software_versions() -> dict[str, str]:
    return {name: importlib.metadata.version(name) for name in _LIBRARIES}


@dataclass(frozen=True)
class Recipe:
    """What the recordings of one run share. A key stands for all settings up to its stage."""

    trial: Trial
    keep_samples: bool
    ingestion: str
    reduction: str
    settings: dict[str, Any]

    @classmethod
    def of(cls, trial: Trial, keep_samples: bool) -> "Recipe":
        ingest, reduce = trial.stage_settings("ingest"), trial.stage_settings("reduce")
        ingestion = digest(ingest, STAGE_VERSIONS["ingest"])
        reduction = digest(ingestion, reduce, STAGE_VERSIONS["reduce"])
        settings = {"ingest": _abridged(ingest), "reduce": _abridged(reduce)}
        return cls(trial, keep_samples, ingestion, reduction, settings)


@dataclass(frozen=True)
class Variant:
    """An analysis of covariances, with the id that readers choose it by."""

    id: str
    analysis: Analysis

    @classmethod
    def of(cls, analysis: Analysis, reduction: str) -> "Variant":
        versions = STAGE_VERSIONS["estimate"], METHODS[analysis.method].version
        key = digest(reduction, analysis.estimate_keys(), versions)
        return cls(f"{analysis.method}-{key[:12]}", analysis)


@dataclass(frozen=True)
class Job:
    """Starts from the covariances of `basis` if there is one, and else from `source`."""

    archive: str
    recording: str
    version: str
    origin: str
    files: list[dict[str, Any]]
    labels: dict[str, Any]
    reduction: str
    variants: list[Variant]
    source: RecordingFiles | None = None  # None in a reanalysis
    basis: Result | None = None
    namesake: Result | None = None  # from another folder; superseded only if its bytes are the same

    @property
    def weight(self) -> int:
        """Roughly how long it takes, in bytes to read."""
        return 100_000 + sum(file["size"] for file in self.files)

    def request(self, variant: Variant | None) -> str:
        """Stands for everything whose change could turn a failure into a success."""
        asked = variant.id if variant else self.reduction
        return digest(self.version, asked, software_versions()["doaflow"])

    def failure(self, variant: Variant | None, reason: str, *, is_permanent: bool) -> Failure:
        method = variant.analysis.method if variant else None
        return Failure(self.recording, method, reason, self.request(variant), is_permanent)


def _abridged(settings: dict[str, Any]) -> dict[str, Any]:
    """A long heading log is named by its digest, and not copied into every store."""
    return {
        key: value if len(json.dumps(value)) <= _LONGEST_SETTING else {"digest": digest(value)}
        for key, value in settings.items()
    }
