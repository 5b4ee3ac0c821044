"""A simulated trial with known answers: two sources that move past a line of microphones."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from doaflow.storage.archive.dataset import open_results
from doaflow.storage.files.errors import RequestError

METHODS = ("auto", "gls")
_RATE = 16_000
_SPEED = 343.0
_POSITIONS = np.round(0.04 * np.arange(10), 2)
_BAND = (800, 3600)
_FILE_SECONDS, _N_FILES = 20, 3
_FRAME = 1024
_AMPLITUDES = (1.0, 0.7)
_NOISE = 0.6
_TRIAL = f"""\
# Written by `doaflow demo`.
[recordings]
files = ["line_*.wav"]
name_pattern = "line_%Y%m%d_%H%M%S"

[array]
positions = {_POSITIONS.tolist()}
speed = {_SPEED}

[analysis]
band = {list(_BAND)}
block_seconds = 0.5
fft_size = 256

[labels]
site = "simulated"
"""


@dataclass(frozen=True)
class Comparison:
    """Azimuths over (block, source), NaN where a source is silent or was not found."""

    seconds: np.ndarray
    truth: np.ndarray
    found: np.ndarray
    count_is_right: np.ndarray

    @property
    def rms_error(self) -> float:
        return float(np.sqrt(np.nanmean((self.found - self.truth) ** 2)))


def true_azimuths(seconds: np.ndarray) -> np.ndarray:
    """One source sweeps across the array. The other wanders, and is heard for part of the time."""
    sweeping = 35 + 1.3 * seconds
    wandering = np.where((seconds >= 10) & (seconds < 50), 135 + 10 * np.sin(seconds / 5), np.nan)
    return np.stack([sweeping, wandering], axis=-1)


def write_trial(folder: Path) -> Path:
    """Recordings from an earlier demo are left as they are, so that the run finds nothing new."""
    trial = folder / "trial.toml"
    if trial.exists() and not trial.read_bytes().startswith(_TRIAL.partition("\n")[0].encode()):
        raise RequestError(f"{trial} is not the demo's; choose another folder with --out")
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"line_20240601_1200{n * _FILE_SECONDS:02}.wav" for n in range(_N_FILES)]
    if not trial.exists() or not all(path.exists() for path in paths):
        for path, samples in zip(paths, np.split(_simulate(), _N_FILES), strict=True):
            soundfile.write(path, samples, _RATE, "PCM_16")
    trial.write_text(_TRIAL, encoding="utf-8")
    return trial


def compare(archive: Path, method: str) -> Comparison:
    """Pair each true source with the nearest estimate of its block."""
    results = open_results(archive, method=method)
    time = results["time"].values
    half = (results["end_s"].values - results["start_s"].values) / 2
    seconds = (time - time.min()) / np.timedelta64(1, "s") + half
    truth, estimates = true_azimuths(seconds), results["azimuth"].values
    distance = np.nan_to_num(abs(truth[:, :, None] - estimates[:, None, :]), nan=np.inf)
    nearest = np.take_along_axis(estimates, distance.argmin(axis=2), axis=1)
    is_right = results["n_sources"].values == np.isfinite(truth).sum(axis=1)
    return Comparison(seconds, truth, np.where(np.isfinite(truth), nearest, np.nan), is_right)


def _simulate() -> np.ndarray:
    """Overlapping frames of band-limited noise, each steered to where its source then is."""
    rng = np.random.default_rng(0)
    hop, n_samples = _FRAME // 2, _RATE * _FILE_SECONDS * _N_FILES
    frequencies = np.fft.rfftfreq(_FRAME, 1 / _RATE)
    in_band = (frequencies > _BAND[0] / 2) & (frequencies < _BAND[1] * 1.2)
    window = np.sin(np.pi * np.arange(_FRAME) / _FRAME)[:, None]
    samples = _NOISE * rng.standard_normal((n_samples + _FRAME, len(_POSITIONS)))
    for start in range(0, n_samples + 1, hop):
        for amplitude, azimuth in zip(
            _AMPLITUDES, true_azimuths(np.array(start / _RATE)), strict=True
        ):
            if np.isfinite(azimuth):
                spectrum = amplitude * in_band * np.fft.rfft(rng.standard_normal(_FRAME))
                lead = _POSITIONS * np.cos(np.radians(azimuth)) / _SPEED
                steered = spectrum[:, None] * np.exp(2j * np.pi * np.outer(frequencies, lead))
                samples[start : start + _FRAME] += window * np.fft.irfft(steered, axis=0)
    return samples[hop : hop + n_samples] / 10
