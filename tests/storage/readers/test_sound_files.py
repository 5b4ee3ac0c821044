"""Sound files as recorders leave them."""

import struct

import numpy as np
import pytest
import soundfile
from field_signals import RATE, open_one, read_all

from doaflow.storage.files.errors import RecordingError

SAMPLES = np.random.default_rng(0).integers(-999, 999, (9000, 4), np.int16)
# The name of the samples' chunk, and the place and form of its size after that.
SIZES = {
    "WAV": (b"data", 4, "<I"),
    "AIFF": (b"SSND", 4, ">I"),
    "W64": (b"data", 16, "<Q"),
    "CAF": (b"data", 4, ">Q"),
}


def write(folder, kind, subtype="PCM_16", samples=SAMPLES):
    soundfile.write(folder / "x", samples, RATE, subtype, format=kind)
    return folder / "x"


@pytest.mark.parametrize(
    ("kind", "subtype", "size"),
    [
        *[("WAV", "PCM_16", size) for size in (2**31, 0x7FFFF000, 0x7FFFEFF8, 0x7FFF0000)],
        ("WAV", "PCM_24", 2**32 - 45),
        ("WAV", "ULAW", 0),
        ("AIFF", "PCM_16", 0x7F000008),
        ("AIFF", "PCM_16", 8),
        ("W64", "PCM_16", 2**63 - 1),
        ("W64", "PCM_16", 24),
        ("CAF", "PCM_16", 2**64 - 1),
        ("CAF", "PCM_16", 804),
    ],
)
def test_unfinalised_files_are_read_to_their_end(tmp_path, kind, subtype, size):
    path = write(tmp_path, kind, subtype)
    expected = read_all(open_one(tmp_path, "x"))
    name, distance, form = SIZES[kind]
    data = bytearray(path.read_bytes())
    struct.pack_into(form, data, data.index(name) + distance, size)
    path.write_bytes(data)
    recording = open_one(tmp_path, "x")
    np.testing.assert_array_equal(read_all(recording), expected)
    assert len(expected) == len(SAMPLES)
    assert "never finalised" in recording.info.notes[0]


@pytest.mark.parametrize("kept", [-24, 13_000])
@pytest.mark.parametrize(
    ("kind", "subtype"),
    [*[(kind, "PCM_16") for kind in SIZES], ("AIFF", "FLOAT"), ("CAF", "ALAC_16"), ("WAV", "ALAW")],
)
def test_whole_files_are_quiet_and_cut_ones_refused(tmp_path, kind, subtype, kept):
    path = write(tmp_path, kind, subtype, SAMPLES[:-1])
    assert open_one(tmp_path, "x").info.notes == ()
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(RecordingError, match=r"x: .*cut short"):
        open_one(tmp_path, "x")


@pytest.mark.parametrize("bits", [16, 20, 24, 32])
def test_alac_is_lossless(tmp_path, bits):
    write(tmp_path, "CAF", f"ALAC_{bits}", SAMPLES.astype("i4") << 32 - bits)
    np.testing.assert_array_equal(open_one(tmp_path, "x").read(4000, 9000), SAMPLES[4000:])


@pytest.mark.parametrize(
    "tags",
    [
        b"ID3\3\0\0\0\0\0\x40" + bytes(64),
        b"ID3\4\0\x10\0\1\0\1" + bytes(2**14 + 1 + 10),
        2 * (b"ID3\3\0\0\0\0\0\x10" + bytes(16)),
    ],
    ids=["small", "large with a footer", "two"],
)
def test_flac_behind_tags(tmp_path, tags):
    path = write(tmp_path, "FLAC")
    path.write_bytes(tags + path.read_bytes() + b"TAG".ljust(128))
    np.testing.assert_array_equal(open_one(tmp_path, "x").read(5000, 9000), SAMPLES[5000:])


@pytest.mark.parametrize(
    ("kind", "subtype"),
    [
        *[("OGG", "VORBIS"), ("MP3", "MPEG_LAYER_III"), ("AU", "PCM_16"), ("NIST", "PCM_16")],
        *[("WAV", "IMA_ADPCM"), ("AIFF", "IMA_ADPCM"), ("VOC", "PCM_16")],
    ],
)
def test_valid_files_that_are_not_read_are_not_called_damaged(tmp_path, kind, subtype):
    write(tmp_path, kind, subtype, SAMPLES[:, :2])
    with pytest.raises(RecordingError, match="unsupported") as caught:
        open_one(tmp_path, "x")
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize("subtype", ["ALAC_16", "ALAC_24"])
def test_alac_whose_bit_depth_is_only_in_its_cookie_as_ffmpeg_writes_it(tmp_path, subtype):
    path = write(tmp_path, "CAF", subtype)
    expected, content = read_all(open_one(tmp_path, "x")), bytearray(path.read_bytes())
    flags = content.index(b"alac") + 4
    content[flags : flags + 4] = bytes(4)
    path.write_bytes(content)
    np.testing.assert_array_equal(read_all(open_one(tmp_path, "x")), expected)
