"""What a user can ask for. These are also the parameters that Prefect shows and stores."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Cluster(_Frozen):
    """Where the work is done: by default, on a local worker for each core."""

    workers: int | None = Field(default=None, ge=1, description="Local worker processes")
    scheduler: str | None = Field(default=None, description="Address of an existing Dask scheduler")
    dask_dashboard: int | None = Field(
        default=None, ge=0, le=65535, description="Port for the local workers' Dask dashboard"
    )


class Run(_Frozen):
    """Archive the directions in a trial's new and changed recordings."""

    trial: str = Field(description="Path of the trial file")
    archive: str = Field(description="Folder or s3:// URL")
    methods: list[str] = Field(default=[], description="Instead of the trial file's method")
    keep_samples: bool = True
    settle_seconds: float = Field(
        default=2.0, ge=0, description="How long a file must have been still"
    )
    retry_failed: bool = False
    may_be_empty: bool = Field(default=False, description="Finding no recordings is not an error")
    replace: bool = Field(
        default=False, description="Supersede namesakes that came from another folder"
    )
    hang_seconds: float | None = Field(
        default=None, gt=0, description="Fail the flow run if it gets nowhere for this long"
    )


class Reanalysis(_Frozen):
    """Estimate again from an archive's covariances."""

    archive: str = Field(description="Folder or s3:// URL")
    methods: list[str] = Field(min_length=1)
    settings: dict[str, Any] = Field(default={}, description="Keys of [analysis] to change")
    recordings: list[str] = []
    labels: dict[str, list[str]] = {}
    start: str | None = None
    end: str | None = None
