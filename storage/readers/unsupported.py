"""Formats that are known by their opening bytes but not read, and what to do with each."""

import re

_LOSSY = "its lossy coding does not keep the channels' phases"
_TO_WAV, _TO_MINISEED, _UNPACK = "convert it to WAV", "convert it to miniSEED", "unpack it first"
_TO_ARRAYS = "save the samples as NPY, HDF5 or CSV"
_KINDS = (
    (rb"\xff[\xe2\xe3\xf0-\xf3\xf9-\xfb][\x10-\xef]", "MP3 or AAC", _LOSSY),
    (rb"OggS", "Ogg", f"{_TO_WAV}, unless its coding is lossy"),
    (rb"....ftyp", "MP4 or M4A", f"{_TO_WAV}, unless its coding is lossy"),
    (
        rb"\x1a\x45\xdf\xa3|RIFF....AVI ",
        "Matroska or AVI",
        f"{_TO_WAV}, unless its coding is lossy",
    ),
    (rb"\.snd|dns\.", "Sun AU", _TO_WAV),
    (rb"NIST_1A", "NIST SPHERE", _TO_WAV),
    (rb"wvpk|MAC |TTA1|DSD ", "WavPack, Monkey's Audio, TTA or DSD", _TO_WAV),
    (rb"\x1f\x8b|BZh[1-9]|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!", "a compressed file", _UNPACK),
    (rb"CDF\x05|\x0e\x03\x13\x01", "CDF-5 or HDF4", "convert it to NetCDF-4"),
    (rb"TDSm", "TDMS", _TO_ARRAYS),
    (rb"PAR1|ARROW1", "Parquet or Arrow", _TO_ARRAYS),
    (rb"SIMPLE  =", "FITS", _TO_ARRAYS),
    (
        rb"\xd0\xcf\x11\xe0|PK\x03\x04.{26}(\[Content_Types|_rels/|docProps/|xl/|mimetype)",
        "a spreadsheet",
        "save it as CSV",
    ),
    (rb"\xc3[\x40\xf0]\xf1|\x55\x3a\x01\0|\x3a\x55\0\x01", "SEG-Y or SEG-2", _TO_MINISEED),
    (rb"WID2 |BEGIN [GI]", "GSE2", _TO_MINISEED),
    (
        rb"(?:[ \d.eE+-]{60,75}\r?\n){14}[ \d-]{40,50}\r?\n *-?\d+ +[67] ",
        "alphanumeric SAC",
        "convert it to binary SAC",
    ),
)


def why_unsupported(head: bytes) -> str | None:
    for signature, name, remedy in _KINDS:
        if re.match(signature, head, re.DOTALL):
            return f"it is {name}, which is unsupported: {remedy}"
    return None
