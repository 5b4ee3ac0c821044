import base64
import io

import numpy as np
import pytest
import soundfile
from field_signals import circle
from sound_scenes import arriving, hiss, process

from doaflow.dashboard.clips import clip_of
from doaflow.dashboard.direction_image import N_ROWS, DirectionImage
from doaflow.dashboard.pooling import Cover
from doaflow.storage.archive.selection import Selection
from doaflow.tasks.sounds.soundscape import Soundscape


def test_a_faint_tone_shows_through_a_loud_hiss_on_a_logarithmic_axis():
    """In one of a thousand blocks that share a column."""
    rows = {
        "low_frequency": np.tile([0.1, 1.0], (1000, 1)),
        "high_frequency": np.tile([10.0, 1.0], (1000, 1)),
        "power": np.tile([10.0, 1.0], (1000, 1)),
    }
    found = np.c_[np.ones(1000, bool), np.arange(1000) == 77]
    image, cover = DirectionImage((0.1, 10)), Cover(np.full(1000, 5), np.arange(1000))
    image.add(cover, rows, found, np.tile([40.0, 300.0], (1000, 1)))
    assert np.flatnonzero(image.angles[:, 5] != 40).tolist() == [N_ROWS // 2 - 1, N_ROWS // 2]
    assert np.isfinite(image.angles).sum() == N_ROWS


def test_infrasound_is_sped_up_until_it_can_be_heard(tmp_path):
    rng, places = np.random.default_rng(0), circle(5, 80)
    samples = arriving(hiss(rng, 300, (1.9, 2.1), 20), places, 30, 20)
    np.save(tmp_path / "a.npy", samples + 0.1 * rng.standard_normal(samples.shape))
    keys = {"files": "a.npy", "recordings": {"sample_rate": 20}}
    archive = process(tmp_path, places, **keys, band=[1, 4], block_seconds=100)
    clip = clip_of(Soundscape.open(archive, Selection()).towards(30, is_bearing=False), 1)
    played, rate = soundfile.read(io.BytesIO(base64.b64decode(clip.url.partition(",")[2])))
    assert (len(played), rate, clip.speed_up, clip.is_whole) == (4000, 10_000, 500, False)
    hertz = np.linspace(*clip.band, len(clip.levels))
    assert hertz[clip.levels.mean(axis=1).argmax()] == pytest.approx(2, abs=0.15)
