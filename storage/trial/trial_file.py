"""Read a trial file, with the tables it points at, into one frozen object."""

import math
import os
import re
import tomllib
from collections.abc import Callable, Iterator
from datetime import date, time
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from doaflow.storage.files.errors import Fault, RequestError, blaming
from doaflow.storage.files.limits import MAX_CHANNELS, MAX_TEXT_BYTES, MAX_TRIAL_BYTES
from doaflow.storage.files.listing import expand
from doaflow.storage.files.source_files import SourceFile
from doaflow.storage.files.text import decode_text
from doaflow.storage.navigation.formats import read_navigation
from doaflow.storage.navigation.log import NavigationLog
from doaflow.storage.navigation.tables import read_heading_table
from doaflow.storage.trial.calibration import read_calibration
from doaflow.storage.trial.keys import Analysis, Array, Recordings, TrialTable, explain
from doaflow.storage.trial.north import oriented
from doaflow.storage.trial.positions import Geometry
from doaflow.storage.trial.station_files import read_positions

Stage = Literal["ingest", "reduce", "estimate"]
_NOT_REDUCED = {"name", "positions", "heading", "location"}
_TABLE_NAMES = ("recordings", "array", "analysis", "labels")


class Trial(TrialTable):
    """`path` and `side_files` say where it was read from; no result depends on them."""

    recordings: Recordings
    array: Array = Array()
    analysis: Analysis = Analysis()
    labels: dict[str, str | bool | int | float] = Field(default_factory=dict)
    path: Path
    side_files: tuple[str, ...] = ()

    @property
    def folder(self) -> Path:
        return self.path.parent

    @field_validator("labels", mode="before")
    @classmethod
    def _are_plain(cls, labels: Any) -> Any:
        if not isinstance(labels, dict):
            return labels
        for name, value in labels.items():
            if isinstance(value, list | dict) or value in (math.inf, -math.inf) or value != value:
                raise ValueError(f"{name} must be one text, finite number, date or true/false")
        return {k: v.isoformat() if isinstance(v, date | time) else v for k, v in labels.items()}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        analysis = self.analysis
        if self.recordings.content == "covariance":
            if analysis.wavelength is None:
                raise ValueError("covariance matrices need analysis.wavelength")
            if analysis.block_seconds or analysis.block_snapshots or analysis.overlap:
                raise ValueError("each covariance matrix is one block: remove the block keys")
        if analysis.wavelength is None:
            if not (analysis.band or analysis.bands or analysis.tones):
                raise ValueError(
                    "give analysis.band or analysis.tones in Hz, "
                    "or analysis.wavelength for narrowband snapshots"
                )
            if self.array.speed is None:
                raise ValueError("a band or tones need array.speed, in metres per second")
        elif isinstance(self.array.speed, tuple):
            raise ValueError("a range of array.speed needs a band or tones, not a wavelength")
        return self

    def stage_settings(self, stage: Stage) -> dict[str, Any]:
        """The settings that one stage adds to those of the stages before it, as plain JSON."""
        if stage == "estimate":
            return self.analysis.estimate_keys()
        if stage == "reduce":
            heading = self.array.heading
            return {
                **self.array.model_dump(mode="json", exclude=_NOT_REDUCED),
                "heading": heading.summary() if isinstance(heading, NavigationLog) else heading,
                **self.analysis.reduce_keys(),
                "n_snapshots": self.recordings.n_snapshots,
                **(self.array.positions.reduce_keys() if self.array.positions else {}),
            }
        return {
            **self.recordings.model_dump(mode="json", exclude={"files", "n_snapshots"}),
            **self.array.model_dump(mode="json", include={"positions"}),
            "narrowband": self.analysis.wavelength is not None,
        }


def load_trial(path: str | Path, *, calibrated: bool = True) -> Trial:
    """Raises RequestError, naming the file and the cause, if the trial is unusable."""
    with blaming(path, RequestError):
        try:
            return _load(Path(os.path.abspath(path)), calibrated)
        except ValidationError as error:
            raise Fault(explain(error)) from error
        except OSError as error:
            other = "" if error.filename == os.path.abspath(path) else f" ({error.filename})"
            raise Fault(f"cannot be read: {error.strerror}{other}") from error


def _load(path: Path, calibrated: bool) -> Trial:
    if path.is_dir():
        raise Fault("this is a folder; name the trial file in it")
    document = _lower_keys(_parse_toml(SourceFile.local(path).read_all(MAX_TRIAL_BYTES)))
    for reserved in {"path", "side_files"} & set(document):
        raise Fault(f"unknown key {reserved}; the tables are {', '.join(_TABLE_NAMES)}")
    for name in ("recordings", "array", "analysis"):
        if isinstance(document.get(name), dict):
            document[name] = _lower_keys(document[name])
    recordings, array = document.get("recordings"), document.get("array")
    if isinstance(recordings, dict) and isinstance(recordings.get("raw"), dict):
        recordings["raw"] = _lower_keys(recordings["raw"])
    if isinstance(array, dict) and isinstance(array.get("location"), dict):
        array["location"] = _lower_keys(array["location"])
    if isinstance(array, dict) and not calibrated:
        array.pop("calibration", None)
    timezone = recordings.get("timezone") if isinstance(recordings, dict) else None
    timezone = timezone if isinstance(timezone, str) else None
    side_files = _read_side_files(array, path.parent, timezone) if isinstance(array, dict) else []
    trial = Trial.model_validate(document | {"path": path, "side_files": side_files})
    return trial.model_copy(update={"array": oriented(trial.array)})


def _parse_toml(data: bytes) -> dict[str, Any]:
    text = decode_text(data)
    try:
        document = tomllib.loads(text.content)
    except (ValueError, RecursionError) as error:
        hint = _hint(str(error), text.content) + ("" if text.is_certain else "; save it as UTF-8")
        raise Fault(f"not valid TOML: {error}{hint}") from error
    for value in _strings(document):
        if not text.is_certain and not value.isascii():
            raise Fault(f"its code page is unknown, so {value!r} may be misread; save it as UTF-8")
    return document


def _hint(message: str, text: str) -> str:
    place = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if "\\" in line:
        return "; write paths with / or in single quotes"
    if re.search("[“”‘’„]", line):
        return '; use straight quotes (")'
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write decimals with a point"
    if "\xa0" in line:
        return "; replace the no-break space by an ordinary one"
    return f": {line.strip()[:80]}" if line.strip() else ""


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from _strings([*value, *value.values()])
    elif isinstance(value, list):
        for item in value:
            yield from _strings(item)


def _lower_keys(table: dict[str, Any]) -> dict[str, Any]:
    lowered: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in lowered:
            raise Fault(f"the key {key.lower()} is given twice, in different letter case")
        lowered[key.lower()] = value
    return lowered


def _read_side_files(array: dict[str, Any], folder: Path, timezone: str | None) -> list[str]:
    """Replace the paths in the [array] table by their contents, and return where they were."""
    parsers: dict[str, Callable[[bytes], object]] = {
        "positions": read_positions,
        "heading": partial(read_heading_table, timezone=timezone),
        "navigation": partial(read_navigation, timezone=timezone),
        "calibration": read_calibration,
    }
    urls = []
    for key, parse in parsers.items():
        value = array.get(key)
        if isinstance(value, str):
            with blaming(f"array.{key}: {value}", Fault):
                found = expand(value, folder) if "\0" not in value else {}
                if len(found) != 1:
                    raise Fault(f"{len(found)} files match" if found else "no such file")
                ((url, files),) = found.items()
                array[key] = parse(files[0].read_all(MAX_TEXT_BYTES))
                urls.append(url)
        elif key == "positions" and value is not None:
            array[key] = _inline_geometry(value)
        elif isinstance(value, dict | list):
            raise Fault(
                f"array.{key} must be the path of a {'log' if key == 'navigation' else 'CSV file'}"
            )
    return urls


def _inline_geometry(value: Any) -> Geometry:
    rows = [row if isinstance(row, list) else [row] for row in value] if type(value) is list else []
    numbers = [number for row in rows for number in row]
    if {len(row) for row in rows} not in ({1}, {2}, {3}) or not all(
        type(number) in (int, float) and abs(number) < 1e30 for number in numbers
    ):
        raise Fault(
            "array.positions must be a file, or a list of x, of [x, y] or of [x, y, z] in metres"
        )
    if not 2 <= len(rows) <= MAX_CHANNELS:
        raise Fault(f"array.positions has {len(rows)} sensors; it needs 2 to {MAX_CHANNELS}")
    return Geometry(points=tuple((*row, 0.0, 0.0)[:3] for row in rows))
