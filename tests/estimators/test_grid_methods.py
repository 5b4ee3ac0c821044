"""What every classical, on-grid and off-grid method must do."""

import numpy as np
import pytest
from grid_scenes import (
    BAND,
    LINE,
    RING,
    band_snapshots,
    errors,
    family,
    plane_waves,
    run,
    snapshots,
)

from doaflow.estimators import METHODS, AliasingWarning, SensorArray, estimate

FAMILIES = ("classical", "on-grid", "off-grid")
ALL = family(*FAMILIES)
DELAY_AND_SUM = ("bartlett", "srp-phat")
THREE = [52.3, 85.6, 117.2]
PLANE = SensorArray(np.random.default_rng(0).uniform(-1, 1, (12, 2)))


@pytest.mark.parametrize("snr", [-5, 10, 60, np.inf])
@pytest.mark.parametrize("method", ALL)
def test_finds_three_sources_on_a_line(method, snr):
    result = run(snapshots(THREE, snr, length=200), method, 3)
    assert errors(result, THREE).max() < (1.0 if snr < 60 else 0.3)


@pytest.mark.parametrize("snr", [0, np.inf])
@pytest.mark.parametrize("method", family(*FAMILIES, supporting="any geometry"))
def test_finds_sources_on_a_ring_and_across_its_seam(method, snr):
    truth = [359.8, 152.4]
    result = run(snapshots(truth, snr, length=200, array=RING), method, 2, RING)
    assert errors(result, truth).max() < 1.5


@pytest.mark.parametrize("method", ALL)
def test_one_snapshot(method):
    truth = [61.3, 112.7]
    data = plane_waves(truth, [[1.0], [0.8j]]) + snapshots([], 30, length=1)
    assert errors(run(data, method, 2), truth).max() < 1.0


@pytest.mark.parametrize("method", ALL)
def test_counts_its_sources_and_none_in_noise(method):
    data = np.concatenate([snapshots(THREE[:count], blocks=1) for count in (3, 0, 1)])
    result = run(data, method, None)
    assert result.n_sources.values.tolist() == [3, 0, 1]
    assert (result.status == "ok").all()
    assert abs(result.azimuth.values[2, 0] - THREE[0]) < 1


@pytest.mark.parametrize("method", ALL)
def test_a_band_joins_sources_that_fill_different_bins(method):
    truth, powers = [64.2, 108.9], [[1, 0], [1, 0], [1, 1], [0, 1], [0, 1]]
    array = SensorArray.uniform(12, 0.48)
    data = band_snapshots(truth, powers, array)
    result = estimate(data, array, **BAND, method=method, n_sources=2)
    assert errors(result, truth).max() < 1.0


@pytest.mark.parametrize("method", ALL)
def test_scale_and_channel_order_do_not_matter(method):
    data, order = snapshots(THREE, blocks=1), np.random.default_rng(1).permutation(len(LINE))
    plain = run(data, method, 3)
    for scale in (1e-9, 1e12):
        other = run(scale * data[:, order], method, 3, SensorArray(LINE.positions[order]))
        np.testing.assert_allclose(other.azimuth, plain.azimuth, atol=1e-3)
        np.testing.assert_allclose(other.power / scale**2, plain.power, rtol=1e-3)


@pytest.mark.parametrize("method", [name for name in ALL if name not in DELAY_AND_SUM])
def test_a_loud_source_does_not_hide_a_weak_one(method):
    truth = [53.6, 114.4]
    data = snapshots(truth, length=200, power=[1000, 1], noise_power=1.0)
    assert errors(run(data, method, 2), truth).max() < 1.0


@pytest.mark.parametrize("method", ALL)
def test_a_source_near_endfire_is_not_also_seen_at_the_other_end(method):
    truth = [7.0, 95.0]
    result = run(snapshots(truth, 30, power=[1, 0.3]), method, 2)
    np.testing.assert_allclose(np.sort(result.azimuth), [truth] * 3, atol=1.5)


@pytest.mark.parametrize("method", ALL)
def test_aliases_of_one_source_are_not_two_sources(method):
    array, truth = SensorArray.uniform(10, 1.0), [78.0, 106.0]
    with pytest.warns(AliasingWarning):
        result = run(snapshots(truth, 20, array=array, power=[1, 0.3]), method, 2, array)
    np.testing.assert_allclose(np.sort(result.azimuth), [truth] * 3, atol=0.5)


@pytest.mark.parametrize("method", ALL)
def test_blocks_with_dead_channels_are_solved_beside_whole_ones(method):
    data = snapshots(THREE)
    data[0, -3:] = 0
    assert errors(run(data, method, 3), THREE).max() < 1.0


@pytest.mark.parametrize("method", family(*FAMILIES, supporting="elevation"))
def test_elevation(method):
    # On this array the first source's sidelobe moves the second's delay-and-sum peak by 12°.
    count = 1 if method in DELAY_AND_SUM else 2
    azimuth, elevation, power = np.array([[40, 200], [30, 55], [2, 1]])[:, :count]
    data = snapshots(azimuth, 15, array=PLANE, elevation=elevation, blocks=1, power=power)
    result = estimate(data, PLANE, wavelength=1.0, method=method, n_sources=count, elevation=True)
    np.testing.assert_allclose(result.azimuth[0], azimuth, atol=2.5)
    np.testing.assert_allclose(result.elevation[0], elevation, atol=2.5)


@pytest.mark.parametrize("method", family(*FAMILIES, supporting="speed"))
def test_speed(method):
    data = band_snapshots([40, 200], array=PLANE, speed=420.0, blocks=1)
    band = BAND | {"speed": (300.0, 700.0)}
    result = estimate(data, PLANE, **band, method=method, n_sources=2)
    assert errors(result, [40, 200]).max() < 2.0
    np.testing.assert_allclose(result.speed, 420, rtol=0.04)


@pytest.mark.parametrize("method", family(*FAMILIES, supporting="more sources than sensors"))
def test_more_sources_than_sensors(method):
    array, truth = SensorArray.minimum_redundancy(6, 0.5), [37, 55, 70, 83, 97, 110, 125, 143]
    result = run(snapshots(truth, length=1000, array=array, blocks=1), method, 8, array)
    np.testing.assert_allclose(np.sort(result.azimuth[0]), truth, atol=0.7)


@pytest.mark.parametrize("method", ALL)
def test_more_sources_than_can_be_identified_is_an_error(method):
    with pytest.raises(ValueError, match="can identify at most"):
        run(snapshots(THREE), method, len(LINE))


@pytest.mark.parametrize(
    "method", [n for n in ALL if "grid_size" in METHODS[n].options.model_fields]
)
def test_the_spectrum_peaks_at_the_source(method):
    result = run(snapshots([70.0], 20, blocks=1), method, 1, grid_size=91)
    assert result.sizes["grid"] == 91
    assert result.grid_azimuth.values[result.grid_power.values[0].argmax()] == pytest.approx(70)
    if method != "music":
        # The source holds 99% of the sensors' power.
        assert result.grid_power.values.max() == pytest.approx(0.99, abs=0.25)


def test_no_two_methods_are_the_same():
    data = np.concatenate([snapshots([60.3, 71.9, 120.4], snr, blocks=1) for snr in (5, 30)])
    answers = {name: np.sort(run(data, name, 3).azimuth) for name in ALL}
    for index, name in enumerate(ALL):
        for other in ALL[:index]:
            assert np.abs(answers[name] - answers[other]).max() > 1e-4, (name, other)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("l21", {"form": "ridge"}),
        ("l21", {"form": "equality", "regularisation": 1.0}),
        ("l21", {"regularisation": -1.0}),
        ("focuss", {"q": 1.5}),
        ("focuss", {"form": "equality", "regularisation": 1.0}),
        ("dynamic-lq", {"q": 1.0}),
        ("bloomp", {"coherence": 1.0}),
        ("sbl", {"grid_size": 1}),
        ("capon", {"loading": -0.1}),
        ("stls", {"refinements": 2}),
    ],
)
def test_bad_options_are_refused(method, options):
    with pytest.raises(ValueError, match=f"option of {method}"):
        run(snapshots(THREE), method, 3, **options)
