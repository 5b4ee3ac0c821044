"""A stretch of a source's sound in a form that a browser can play, with its spectrogram."""

import base64
import io
import math
from dataclasses import dataclass

import numpy as np
import soundfile
from scipy.signal import spectrogram

from doaflow.tasks.sounds.beam import samples_along
from doaflow.tasks.sounds.course import Course

_MOST_SAMPLES, _MOST_SECONDS = 2**21, 60
_PLAYABLE_RATES = (3000, 96_000)
_LOWEST_HEARD, _COMFORTABLE = 200.0, 2000.0  # for the top of the analysed band, in hertz
_MOST_COLUMNS, _FFT_SIZES = 1000, (32, 512)


@dataclass(frozen=True)
class Clip:
    url: str
    """A WAV file as a data URL; empty for complex samples."""
    speed_up: float
    is_whole: bool
    has_rate: bool
    length: float
    """In seconds or, without a sample rate, in samples."""
    levels: np.ndarray
    """Decibels below the peak, over (frequency, time)."""
    band: tuple[float, float]


def clip_of(course: Course, first_block: int) -> Clip:
    rate = course.tape.info.sample_rate or 1.0
    top = min(np.nan_to_num(course.tape.takes[0].frequencies.max(), nan=rate), rate / 2)
    speed_up = 1.0
    if rate < _PLAYABLE_RATES[0] or top < _LOWEST_HEARD:
        speed_up = float(f"{max(_COMFORTABLE / top, 1):.1g}")
    speed_up = min(speed_up, _PLAYABLE_RATES[1] / rate)
    played = max(round(rate * speed_up), _PLAYABLE_RATES[0])
    start = int(course.start[min(first_block, len(course.start) - 1)])
    stop = min(int(course.stop[-1]), start + min(_MOST_SAMPLES, _MOST_SECONDS * played))
    samples = np.concatenate(list(samples_along(course, start, stop)))
    samples /= np.abs(samples).max() or 1
    is_complex, url = samples.dtype.kind == "c", ""
    if not is_complex:
        file = io.BytesIO()
        soundfile.write(file, 0.9 * samples, played, "PCM_16", format="WAV")
        url = f"data:audio/wav;base64,{base64.b64encode(file.getvalue()).decode()}"
    size = min(
        int(np.clip(2 ** round(math.log2(2 * len(samples) ** 0.5)), *_FFT_SIZES)), len(samples)
    )
    power = spectrogram(
        samples, 1, "hann", size, size // 2, detrend=False, return_onesided=not is_complex
    )[2]
    # The largest of each column's frames, so that a click is not averaged away.
    pooled = np.maximum.reduceat(
        power, np.arange(0, power.shape[1], -(-power.shape[1] // _MOST_COLUMNS)), axis=1
    )
    levels = 10 * np.log10(pooled / (pooled.max() or 1) + 1e-12).astype(np.float32)
    band = 0.0, rate / 2
    if is_complex:
        levels, band = np.fft.fftshift(levels, axes=0), (-rate / 2, rate / 2)
    is_whole = (start, stop) == (course.start[0], course.stop[-1])
    return Clip(
        url,
        played / rate,
        is_whole,
        bool(course.tape.info.sample_rate),
        len(samples) / rate,
        levels,
        band,
    )
