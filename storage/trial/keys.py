"""The keys of the trial file, table by table. docs/trial-file.md explains each."""

import difflib
from dataclasses import fields
from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    InstanceOf,
    StrictBool,
    StrictInt,
    StrictStr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from doaflow.estimators.settings import Settings
from doaflow.storage.files.band_names import band_name
from doaflow.storage.files.errors import RequestError
from doaflow.storage.files.limits import MAX_CHANNELS, MAX_FFT_SIZE
from doaflow.storage.files.times import format_time, from_local, parse_time, parse_zone, states_zone
from doaflow.storage.navigation.log import Logbook
from doaflow.storage.readers.interleaved import SampleType
from doaflow.storage.trial.calibration import CalibrationTable
from doaflow.storage.trial.name_pattern import compile_pattern
from doaflow.storage.trial.plausibility import check_spread
from doaflow.storage.trial.positions import Geometry


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _lowered(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=1e-30, lt=1e30)]
Count = Annotated[StrictInt, BeforeValidator(_whole)]
Word = Annotated[str, BeforeValidator(_lowered)]
TimeSource = Literal["header", "clock", "name", "start_time"]
Channels = Annotated[tuple[StrictInt | StrictStr, ...], BeforeValidator(_listed)]


def added_key(default: Any) -> Any:
    """A key that is left out of the settings at its default, so that archives keep their keys."""
    return Field(default, exclude_if=lambda value: value == default)


class TrialTable(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Raw(TrialTable):
    """How to read files that have no header."""

    datatype: Word
    channels: Annotated[Count, Field(ge=1, le=MAX_CHANNELS)]
    header_bytes: Annotated[Count, Field(ge=0)] = 0
    layout: Annotated[Literal["interleaved", "planar"], BeforeValidator(_lowered)] = added_key(
        "interleaved"
    )

    @field_validator("datatype")
    @classmethod
    def _is_known(cls, name: str) -> str:
        SampleType.from_name(name)
        return name


class Recordings(TrialTable):
    files: Annotated[tuple[str, ...], BeforeValidator(_listed), Field(min_length=1)]
    channels: Annotated[Channels, Field(min_length=1)] | None = None
    variable: str | None = None
    sensor_axis: Literal[0, 1] | None = None
    content: Annotated[Literal["samples", "covariance"], BeforeValidator(_lowered)] = "samples"
    n_snapshots: Annotated[Number, Field(ge=1)] | None = None
    sample_rate: Positive | None = None
    center_frequency: Annotated[Number, Field(ge=0)] | None = None
    timezone: str | None = added_key(None)
    start_time: str | None = None
    time_from: Annotated[TimeSource, BeforeValidator(_lowered)] = added_key("header")
    name_pattern: Annotated[str, Field(max_length=200)] | None = None
    join: StrictBool = False
    raw: Raw | None = None

    @field_validator("files")
    @classmethod
    def _are_reachable(cls, patterns: tuple[str, ...]) -> tuple[str, ...]:
        for pattern in patterns:
            scheme, is_url, rest = pattern.partition("://")
            if not pattern.strip() or "\0" in pattern:
                raise ValueError(f"{pattern!r} is not a path")
            if is_url and scheme not in ("s3", "file"):
                raise ValueError(f"{scheme}:// is not supported; use a path or an s3:// URL")
            if is_url and "@" in rest.partition("/")[0]:
                raise ValueError("credentials belong in the AWS_* variables, not in a URL")
        return patterns

    @field_validator("timezone")
    @classmethod
    def _is_zone(cls, name: str | None) -> str | None:
        if name is not None:
            parse_zone(name)
        return name

    @field_validator("start_time", mode="before")
    @classmethod
    def _is_time(cls, value: Any, earlier: ValidationInfo) -> str | None:
        if value is None:
            return None
        text = value.isoformat() if isinstance(value, date | datetime) else str(value)
        time = parse_time(text)
        if (zone := earlier.data.get("timezone")) and not states_zone(text):
            time, is_unique = from_local(time, parse_zone(zone))
            if not is_unique:
                raise ValueError(f"the clocks changed around {text}; write its offset after it")
        return format_time(time)

    @field_validator("name_pattern")
    @classmethod
    def _compiles(cls, pattern: str | None) -> str | None:
        if pattern is not None:
            compile_pattern(pattern)
        return pattern

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.content == "covariance") != (self.n_snapshots is not None):
            raise ValueError(
                'content = "covariance" and n_snapshots, the count behind each matrix, go together'
            )
        if self.content == "covariance" and (self.join or self.raw):
            raise ValueError("join and raw do not apply to covariance matrices")
        if self.time_from == "start_time" and self.start_time is None:
            raise ValueError('time_from = "start_time" needs start_time')
        if self.time_from == "name" and "%" not in (self.name_pattern or ""):
            raise ValueError('time_from = "name" needs a name_pattern with a date')
        return self


class Location(TrialTable):
    """Where the array's centre stood."""

    latitude: Annotated[Number, Field(ge=-90, le=90)] | None = None
    longitude: Annotated[Number, Field(ge=-360, le=360)] | None = None
    x: Number | None = None
    y: Number | None = None

    @model_validator(mode="after")
    def _is_one_pair(self) -> Self:
        if set(self.as_record()) not in ({"latitude", "longitude"}, {"x", "y"}):
            raise ValueError("give latitude and longitude in degrees, or x and y in metres")
        return self

    def as_record(self) -> dict[str, float]:
        return self.model_dump(exclude_none=True)


class Array(TrialTable):
    name: Annotated[StrictStr, Field(pattern=r"\S", max_length=200)] | None = added_key(None)
    positions: Geometry | None = None
    speed: Positive | tuple[Positive, Positive] | None = None
    heading: Annotated[Number, Field(ge=-360, le=360)] | InstanceOf[Logbook] | None = None
    calibration: CalibrationTable | None = None
    invert: Channels = ()
    drop: Channels = ()
    location: Location | None = None
    # These go into `heading` when the trial file is read, and so are in no stage's settings.
    navigation: InstanceOf[Logbook] | None = Field(default=None, exclude=True)
    navigation_delay: Annotated[Number, Field(ge=-1e6, le=1e6)] = Field(default=0.0, exclude=True)
    declination: Annotated[Number, Field(ge=-180, le=180)] | None = Field(
        default=None, exclude=True
    )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if isinstance(self.speed, tuple) and self.speed[0] >= self.speed[1]:
            raise ValueError("speed must be one number, or [low, high] with low below high")
        if self.positions is not None and self.positions.epochs is None:
            check_spread(self.positions.points)
        is_turned = [self.heading, self.navigation, self.declination].count(None) < 3
        if is_turned and (self.positions is None or self.positions.geographic):
            raise ValueError("a heading needs positions in x, y, z: latitudes already fix north")
        return self


class Analysis(TrialTable):
    band: tuple[Number, Number] | None = None
    bands: Annotated[tuple[tuple[Number, Number], ...], Field(min_length=1)] | None = added_key(
        None
    )
    tones: Annotated[tuple[Number, ...], BeforeValidator(_listed), Field(min_length=1)] | None = (
        None
    )
    wavelength: Positive | None = None
    block_seconds: Positive | None = None
    block_snapshots: Annotated[Count, Field(ge=1)] | None = None
    overlap: Annotated[Number, Field(ge=0, le=0.99)] = 0.0
    fft_size: Annotated[Count, Field(ge=8, le=MAX_FFT_SIZE, multiple_of=2)] | None = None
    channel_health: StrictBool = True

    method: Word = Settings.method
    n_sources: Count | None = None
    order: Word | None = None
    refine: Word | None = None
    false_alarm: Number = Settings.false_alarm
    elevation: StrictBool = False
    backend: Word = Settings.backend
    options: dict[Word, dict[str, Any]] = {}
    sector: dict[Word, tuple[Number, Number]] | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if [self.band, self.bands, self.tones, self.wavelength].count(None) < 3:
            raise ValueError("give only one of band, bands, tones and wavelength")
        if any(low >= high for low, high in self.bands or filter(None, [self.band])):
            raise ValueError("a band must be [low, high] with low below high")
        if self.bands and len(set(map(band_name, self.bands))) < len(self.bands):
            raise ValueError("a band is listed twice")
        if self.tones and len(set(self.tones)) < len(self.tones):
            raise ValueError("a tone is listed twice")
        if self.block_seconds and self.block_snapshots:
            raise ValueError("give block_seconds or block_snapshots, not both")
        if self.wavelength and self.fft_size:
            raise ValueError("fft_size needs a band or tones: a wavelength takes no spectra")
        self.settings()
        for method, options in self.options.items():
            Settings(method=method, options=options)
        return self

    def band_by_band(self) -> list["Analysis"]:
        """One for each of `bands`, or else itself."""
        alone = ({"band": band, "bands": None} for band in self.bands or ())
        return [self.model_copy(update=keys) for keys in alone] or [self]

    def settings(self) -> Settings:
        """What the estimator is given."""
        return Settings(**self.estimate_keys())

    def estimate_keys(self) -> dict[str, Any]:
        """The keys that act after the covariances, with the chosen method's options alone."""
        keys = self.model_dump(mode="json", include=_ESTIMATE_KEYS)
        if self.sector is None:
            del keys["sector"]  # so that analyses without one keep their ids
        return keys | {"options": keys["options"].get(self.method, {})}

    def reduce_keys(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude=_ESTIMATE_KEYS)

    def with_overrides(self, **changes: Any) -> "Analysis":
        """A checked copy with other values; raises RequestError."""
        try:
            return Analysis.model_validate(self.model_dump() | changes)
        except ValidationError as error:
            raise RequestError(explain(error, "analysis")) from error


_ESTIMATE_KEYS = {each.name for each in fields(Settings)}
_TABLES: dict[str, type[TrialTable]] = {
    "recordings": Recordings,
    "recordings.raw": Raw,
    "array": Array,
    "array.location": Location,
    "analysis": Analysis,
}
_KEYS = [f"{name}.{key}" for name, table in _TABLES.items() for key in table.model_fields]
_FORMS = {
    "array.name": "a text of at most 200 characters",
    "array.speed": "a positive number, or [low, high]",
    "array.heading": "degrees from -360 to 360, or the path of a CSV log",
    "array.navigation": "the path of a log: CSV, NMEA 0183 or GPX",
    "array.navigation_delay": "a number of seconds",
    "array.declination": "degrees east, from -180 to 180",
    "array.location": "{ latitude = -90 to 90, longitude = degrees east } or { x = …, y = … }",
    "analysis.sector": "{ azimuth = [from, to] } or { bearing = [from, to] }, in degrees",
    "analysis.band": "[low, high] in Hz",
    "analysis.bands": "a list of [low, high] in Hz",
    "recordings.channels": "a list of channel numbers or id patterns",
    "array.invert": "a list of channel numbers or id patterns",
    "array.drop": "a list of channel numbers or id patterns",
}


def explain(error: ValidationError, *within: str) -> str:
    """One sentence on the first fault. Unknown keys come first: they cause the missing ones."""
    fault = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    path = [*within, *map(str, fault["loc"])]
    if fault["type"] == "extra_forbidden":
        return f"unknown key {'.'.join(path)}{_suggestion(path)}"
    key = ".".join(path[:3] if path[1:2] == ["raw"] else path[:2])
    if fault["type"] == "value_error":
        return f"{key}: {fault['ctx']['error']}".removeprefix(": ")
    if key in _FORMS:
        return f"{key} must be {_FORMS[key]}"
    if fault["type"] == "missing":
        return f"{key} is missing"
    wrong = "it should be a table" if fault["type"] == "model_type" else fault["msg"]
    return f"{key} is {fault['input']!r:.60}: {wrong[0].lower()}{wrong[1:]}"


def _suggestion(path: list[str]) -> str:
    known = [*_KEYS, "recordings", "array", "analysis", "labels"]
    by_last_word = {key.rpartition(".")[2]: key for key in reversed(known)}
    close = difflib.get_close_matches(path[-1], by_last_word, n=1)
    if close:
        return f"; did you mean {by_last_word[close[0]]}?"
    siblings = [key for key in known if key.split(".")[:-1] == path[:-1]]
    return f"; the keys here are {', '.join(key.rpartition('.')[2] for key in siblings)}"
