import numpy as np
import pytest
from wave_scenes import SOUND, snapshots, steering

from doaflow.estimators import SensorArray, estimate

LINE, HERTZ = SensorArray.uniform(8, 0.04), np.arange(500.0, 4001, 100)


def ranges(levels, method):
    """Each source's frequencies (block, source, 2), in order of azimuth."""
    atoms = steering(LINE, [50, 120], SOUND / HERTZ)
    data = snapshots(np.random.default_rng(0), atoms, levels, 100, 5)
    found = estimate(data, LINE, frequencies=HERTZ, speed=SOUND, method=method, n_sources=2)
    order = np.argsort(found.azimuth.values)[..., None]
    return np.take_along_axis(np.dstack([found.low_frequency, found.high_frequency]), order, 1)


@pytest.mark.parametrize("method", ["auto", "capon", "l21"])
def test_each_source_has_the_frequencies_that_it_was_given(method):
    levels = np.full((len(HERTZ), 2), -np.inf)
    levels[10:21, 0], levels[15:, 1] = 15, 5
    np.testing.assert_allclose(ranges(levels, method), [[[1500, 2500], [2000, 4000]]] * 5)


def test_harmonics_and_a_source_too_faint_for_any_one_bin_span_their_bands():
    levels = np.full((len(HERTZ), 2), -np.inf)
    levels[5:30:8, 0], levels[:, 1] = 5, -16
    found = np.median(ranges(levels, "auto"), axis=0)
    np.testing.assert_allclose(found[0], [1000, 3400])
    np.testing.assert_allclose(found[1], [500, 4000], atol=500)


def test_a_wavelength_alone_gives_no_frequencies():
    data = snapshots(np.random.default_rng(1), steering(LINE, [50], 0.1), 10, 50, 1)
    assert estimate(data, LINE, wavelength=0.1).low_frequency.isnull().all()
