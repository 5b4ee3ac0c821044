"""Headerless interleaved samples, laid out as the trial file says."""

from doaflow.storage.faults import Fault
from doaflow.storage.readers.base import Contents, Hints, Input
from doaflow.storage.readers.interleaved import SampleType, interleaved_track


def read(source: Input, hints: Hints) -> Contents:
    assert hints.raw is not None
    datatype, n_channels, header_bytes = hints.raw
    kind = SampleType.from_name(datatype)
    n_samples, extra = divmod(max(source.file.size - header_bytes, 0), n_channels * kind.size)
    if extra:
        raise Fault(
            f"its size is not a whole number of {n_channels}-channel {datatype} samples: "
            "it is cut short, or recordings.raw is wrong"
        )
    return Contents([interleaved_track(source.file, header_bytes, n_samples, n_channels, kind)])
