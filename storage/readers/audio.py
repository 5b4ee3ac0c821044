"""FLAC and the other lossless sound formats that libsndfile decodes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import soundfile

from doaflow.storage.faults import Fault
from doaflow.storage.readers.base import Contents, Hints, Input, Track
from doaflow.storage.source_files import SourceFile

# The type to read as, and the bits by which libsndfile shifts samples up to fill it.
_SUBTYPES = {
    "PCM_S8": ("int16", 8),
    "PCM_U8": ("int16", 8),
    "PCM_16": ("int16", 0),
    "ULAW": ("int16", 0),
    "ALAW": ("int16", 0),
    "PCM_24": ("int32", 8),
    "PCM_32": ("int32", 0),
    "FLOAT": ("float32", 0),
    "DOUBLE": ("float64", 0),
}
_UNKNOWN_LENGTH = 2**62


def sniff(head: bytes) -> bool:
    is_aiff = head[:4] == b"FORM" and head[8:11] == b"AIF"
    return is_aiff or head[:4] in (b"fLaC", b"riff", b"caff")


def read(source: Input, hints: Hints) -> Contents:
    with _opened(source.file) as sound:
        n_samples, n_channels, rate = sound.frames, sound.channels, sound.samplerate
        if sound.subtype not in _SUBTYPES:
            raise Fault(f"{sound.subtype} coding is lossy and does not keep the channels' phases")
        dtype, shift = _SUBTYPES[sound.subtype]
    if n_samples > _UNKNOWN_LENGTH:
        raise Fault("its header was never finalised and gives no length; encode it again")

    def read_samples(start: int, stop: int) -> np.ndarray:
        with _opened(source.file) as sound:
            sound.seek(start)
            samples = sound.read(stop - start, dtype=dtype, always_2d=True)
        if len(samples) != stop - start:
            raise Fault(f"cut short: it ends before sample {stop} of {n_samples}")
        return samples >> shift if shift else samples

    if n_samples:
        read_samples(n_samples - 1, n_samples)  # The length is only the header's claim.
    clip_level = float(np.iinfo(dtype).max >> shift) if dtype.startswith("int") else None
    return Contents(
        [
            Track(
                read_samples,
                n_samples,
                n_channels,
                np.dtype(dtype),
                sample_rate=float(rate),
                clip_level=clip_level,
            )
        ]
    )


@contextmanager
def _opened(file: SourceFile) -> Iterator[soundfile.SoundFile]:
    with ExitStack() as stack:
        stream = stack.enter_context(file.open())
        try:
            yield stack.enter_context(
                soundfile.SoundFile(stream if file.is_remote else stream.fileno(), closefd=False)
            )
        except soundfile.LibsndfileError as error:
            # libsndfile hides I/O errors; one that persists is raised here, and retried.
            file.read_at(file.size - 1, 1)
            raise Fault(f"damaged or cut short ({error.error_string.strip('. ')})") from error
