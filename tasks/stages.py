"""The pipeline's stages. Each reads and writes storage itself, and is safe to run twice."""

from itertools import chain
from typing import Any

from doaflow.estimators.methods import METHODS
from doaflow.storage.archive import Archive, Draft, Segment, place_of
from doaflow.storage.blocks import summarise
from doaflow.storage.errors import RecordingError
from doaflow.storage.journal import digest
from doaflow.storage.records import Result, commit_entry
from doaflow.storage.samples import StoredSamples, encode_samples
from doaflow.storage.store import encode_dataset
from doaflow.tasks.estimate import estimate_reduced
from doaflow.tasks.inputs import has_changed, sha256_of
from doaflow.tasks.jobs import STAGE_VERSIONS, Variant, software_versions
from doaflow.tasks.spectra import reduce_blocks
from doaflow.tasks.work import Span, Work

Files = list[dict[str, Any]]
_LISTED_FILES = 1000


def checksum(work: Work, span: Span) -> Files:
    """Some of the recording's files, described with their SHA-256."""
    assert work.job.source
    pairs = zip(work.job.files[slice(*span)], work.job.source.files[slice(*span)], strict=True)
    return [described | {"sha256": sha256_of(file)} for described, file in pairs]


def gather_files(*parts: Files) -> Files:
    return list(chain(*parts))


def ingest(work: Work, span: Span) -> Segment:
    job, recipe, info = work.job, work.recipe, work.info
    assert recipe
    assert info

    def make() -> Draft:
        provenance = _provenance(work, {"ingest": recipe.settings["ingest"]})
        attrs = {"provenance": provenance}
        return Draft(encode_samples(work.recording.read, *span, info.channel_ids, attrs), *span)

    key = digest("samples", job.recording, job.version, recipe.ingestion, span)
    return Archive.open(job.archive).commit_once("samples", key, make)


def reduce(work: Work, span: Span, samples: list[Segment]) -> Segment:
    """From the ingested samples if they are kept, and else from the files."""
    job, recipe, info = work.job, work.recipe, work.info
    assert recipe
    assert info
    archive = Archive.open(job.archive)

    def make() -> Draft:
        read = StoredSamples(archive, samples).read if samples else work.recording.read
        reduced = reduce_blocks(read, info, recipe.trial, *span)
        attrs = {"provenance": _provenance(work, recipe.settings)}
        return Draft(encode_dataset(reduced, attrs), *span)

    key = digest("covariances", job.recording, job.version, job.reduction, span)
    return archive.commit_once("covariances", key, make)


def estimate(work: Work, variant: Variant, covariances: Segment, files: Files) -> Segment:
    archive = Archive.open(work.job.archive)
    analysis = variant.analysis

    def make() -> Draft:
        reduced = archive.store(covariances).read_dataset()
        earlier = reduced.attrs.pop("provenance")
        result = estimate_reduced(reduced, analysis)
        provenance = earlier | {
            "files": _listed(files),
            "labels": work.job.labels,
            "analysis": variant.id,
            "covariances": covariances.path,
            "settings": earlier["settings"] | {"estimate": analysis.estimate_keys()},
            "algorithms": STAGE_VERSIONS | {analysis.method: METHODS[analysis.method].version},
            "software": software_versions(),
        }
        warnings = [*reduced.attrs["notes"], *filter(None, [result.attrs.get("warning")])]
        contents = encode_dataset(result, {"provenance": provenance})
        rows = result["block"].values  # with listed tones, several for each block
        return Draft(contents, int(rows[0]), int(rows[-1]) + 1, summarise(result, warnings))

    source = place_of(covariances.path)
    assert source
    return archive.commit_once("results", digest("results", source.key, variant.id), make)


def archive(
    work: Work,
    variant: Variant,
    files: Files,
    samples: list[Segment],
    covariances: list[Segment],
    results: list[Segment],
) -> Result:
    """Make the results visible, all at once."""
    job = work.job
    if job.source and not job.basis and has_changed(job.source):
        raise RecordingError("it changed while it was being read")
    result = Result(
        recording=job.recording,
        version=job.version,
        origin=job.origin,
        files=files,
        labels=job.labels,
        analysis=variant.id,
        method=variant.analysis.method,
        settings=variant.analysis.model_dump(mode="json"),
        reduction=job.reduction,
        is_reanalysis=job.source is None,
        samples=samples,
        covariances=covariances,
        results=results,
    )
    commit_entry(Archive.open(job.archive), result)
    return result


def _provenance(work: Work, settings: dict[str, Any]) -> dict[str, Any]:
    assert work.info
    return {
        "recording": work.job.recording,
        "files": _listed(work.job.files),
        "info": work.info.model_dump(mode="json"),
        "settings": settings,
        "algorithms": STAGE_VERSIONS,
        "software": software_versions(),
    }


def _listed(files: Files) -> Files | dict[str, Any]:
    """Every segment of a recording in a million files should not repeat all their names."""
    return files if len(files) <= _LISTED_FILES else {"count": len(files), "digest": digest(files)}
