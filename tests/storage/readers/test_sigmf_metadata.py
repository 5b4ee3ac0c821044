import json
import os
import shutil

import numpy as np
import pytest
from field_files import write_sigmf
from field_signals import directions, line, open_one, read_all, snapshots

from doaflow.storage.files.errors import RecordingError

SAMPLES = snapshots(np.random.default_rng(0), line(4, 0.5), [60], 400, 0.05).astype("c8")
KEYS = {
    "array": {"positions": line(4, 0.5).tolist()},
    "analysis": {"wavelength": 1, "n_sources": 1},
}


def write(folder, name, samples, about=None, captures=({},), annotations=()):
    write_sigmf(folder, samples, name, "cf32_le")
    path = folder / f"{name}.sigmf-meta"
    document = json.loads(path.read_text())
    document["global"] |= about or {}
    path.write_text(json.dumps(document | {"captures": captures, "annotations": annotations}))
    return path.name


def test_phase_offsets_are_taken_out_capture_by_capture(tmp_path):
    required = {"core:extensions": [{"name": "spatial", "version": "1.0.0", "optional": False}]}
    for n, phases in enumerate([(0, 0), (50, -20), (80, 170), (140, 5)]):
        turned = SAMPLES[:, n] * np.exp(1j * np.radians(np.repeat(phases, 200)))
        captures = [
            {"core:sample_start": 200 * i, "spatial:phase_offset": p} for i, p in enumerate(phases)
        ]
        write(tmp_path, f"ch{n}", turned.astype("c8")[:, None], required, captures)
    keys = KEYS | {"analysis": KEYS["analysis"] | {"block_snapshots": 100}}
    (result,) = directions(tmp_path, "*.sigmf-meta", **keys).values()
    np.testing.assert_allclose(result.azimuth.values[:, 0], [60] * 4, atol=0.3)
    assert result.notes == []


@pytest.mark.parametrize(
    ("about", "capture", "told"),
    [
        ({"core:extensions": [{"name": "acme", "optional": False}]}, {}, "extension acme"),
        ({"core:extensions": {"acme": "v1", "other": "optional"}}, {}, "extension acme"),
        ({}, {"spatial:aperture_azimuth": 270}, "spatial:aperture_azimuth is not applied"),
        ({}, {"spatial:element_geometry": []}, "spatial:element_geometry is not applied"),
        ({"core:sha512": "00"}, {}, "cut short"),
    ],
)
def test_what_is_not_applied_is_told(tmp_path, about, capture, told):
    (note,) = open_one(tmp_path, write(tmp_path, "x", SAMPLES, about, [capture]), **KEYS).info.notes
    assert told in note


def test_a_cut_between_samples_shows_in_the_annotations(tmp_path):
    marks = [{"core:sample_start": 300, "core:sample_count": 100}]
    for length, n_notes in ((400, 0), (399, 1)):
        name = write(tmp_path, "x", SAMPLES[:length], annotations=marks)
        assert len(open_one(tmp_path, name, **KEYS).info.notes) == n_notes


def test_an_order_of_elements_unlike_the_names_is_told(tmp_path):
    for n, name in enumerate("abdc"):
        write(tmp_path, name, SAMPLES[:, [n]], {"spatial:channel_index": n})
    assert "spatial:channel_index" in open_one(tmp_path, "*.sigmf-meta", **KEYS).info.notes[0]


@pytest.mark.parametrize("suffix", ["", ".gz", ".xz", ".zip"])
def test_the_reference_librarys_archives(tmp_path, suffix):
    sigmf = pytest.importorskip("sigmf")
    write_sigmf(tmp_path, SAMPLES, "x", "cf32_le")
    path = tmp_path / f"y.sigmf{suffix}"
    sigmf.fromfile(str(tmp_path / "x.sigmf-meta")).tofile(path)
    recording = open_one(tmp_path, path.name, **KEYS)
    np.testing.assert_array_equal(read_all(recording), SAMPLES)
    assert recording.info.notes == ()
    path.write_bytes(path.read_bytes()[:6000])
    with pytest.raises(RecordingError, match="cut"):
        open_one(tmp_path, path.name, **KEYS)


@pytest.mark.parametrize(("kind", "hidden"), [("gztar", "x"), ("zip", "__MACOSX/x")])
def test_archives_packed_on_macos(tmp_path, kind, hidden):
    for folder in {"x", hidden}:
        (tmp_path / "packed" / folder).mkdir(parents=True)
    write_sigmf(tmp_path / "packed/x", SAMPLES, "x", "cf32_le")
    for name in ("._x.sigmf-meta", "._x.sigmf-data"):
        (tmp_path / "packed" / hidden / name).write_bytes(b"\0\5\x16\7" + bytes(159))
    packed = shutil.make_archive(tmp_path / "y.sigmf", kind, tmp_path / "packed")
    recording = open_one(tmp_path, os.path.basename(packed), **KEYS)
    np.testing.assert_array_equal(read_all(recording), SAMPLES)
