"""The gridless methods through `estimate`, with their defaults."""

import numpy as np
import pytest
from line_scenes import THINNED, THREE, atoms, directions, find, gaussian, record

from doaflow.estimators import METHODS, AliasingWarning, SensorArray, estimate
from doaflow.estimators.chain import pose
from doaflow.estimators.gridless.noise import noise_levels
from doaflow.estimators.model.manifold import manifold_of
from doaflow.estimators.model.reduction import reduce_snapshots
from doaflow.estimators.model.waves import Waves
from doaflow.estimators.settings import Settings

GRIDLESS = [name for name, method in METHODS.items() if method.family == "gridless"]
DETERMINISTIC = ["anm", "ram", "emac"]
FULL = list(range(16))
every_method = pytest.mark.parametrize("method", GRIDLESS)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("places", [FULL, THINNED])
@pytest.mark.parametrize("length", [8, 200])
def test_counts_and_finds_sources_untuned(method, places, length):
    result = find(record(places, THREE, length, 0.03), places, method)
    assert directions(result) == pytest.approx(THREE, abs=0.3 if length == 200 else 1.5)


@pytest.mark.parametrize("method", ["gls", *DETERMINISTIC])
def test_one_snapshot(method):
    result = find(record(range(32), THREE, 1, 0.03), range(32), method)
    assert directions(result) == pytest.approx(THREE, abs=0.4)


@pytest.mark.slow
@every_method
def test_faint_sources_are_found_and_noise_is_not(method):
    faint = find(record(FULL, THREE, 200, 10.0), FULL, method)
    assert directions(faint) == pytest.approx(THREE, abs=1.5)
    empty = find(gaussian(np.random.default_rng(0), 100, 16, 200), FULL, method)
    # A false alarm at one end of the line is as likely at the other, and rightly ambiguous.
    is_at_an_end = (abs(empty["azimuth"] - 90) > 75).any("source")
    assert ((empty["status"] == "ok") | (is_at_an_end & (empty["status"] == "ambiguous"))).all()
    assert (empty["n_sources"] > 0).sum() <= 4  # at a false-alarm rate of 1%


@every_method
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_neither_scale_nor_channel_order_matters(method, scale):
    snapshots, order = record(THINNED, THREE, 50), np.random.default_rng(0).permutation(11)
    plain = find(snapshots, THINNED, method, n_sources=3)
    changed = find(scale * snapshots[order], np.array(THINNED)[order] - 40, method, n_sources=3)
    assert directions(changed) == pytest.approx(directions(plain), abs=1e-3)
    assert changed["objective"].item() == pytest.approx(plain["objective"].item(), rel=1e-5)


@every_method
def test_a_block_does_not_depend_on_its_batch(method):
    scenes = [(THREE, 0.1), ([], 1.0), ([100], 1e-4), (np.linspace(30, 150, 9), 0.01)]
    snapshots = np.array([record(FULL, truth, 100, noise) for truth, noise in scenes])
    together = find(snapshots, FULL, method)
    for block, alone in enumerate(snapshots):
        expected = directions(find(alone, FULL, method))
        assert directions(together, block) == pytest.approx(expected, abs=1e-3)


@every_method
@pytest.mark.parametrize("refine", [None, "none"])
def test_a_band_gives_one_set_of_directions(method, refine):
    spacings = np.linspace(0.25, 0.5, 5)
    bins = [record(THINNED, THREE, 60, spacing=d, seed=seed) for seed, d in enumerate(spacings)]
    snapshots = np.array(bins) * np.array([1, 1e4, 0, 1, 1e-3])[:, None, None]
    band = {"frequencies": spacings, "speed": 1.0, "n_sources": 3, "refine": refine}
    result = estimate(snapshots, SensorArray(THINNED), method=method, **band)
    assert directions(result) == pytest.approx(THREE, abs=0.6)


@every_method
@pytest.mark.parametrize("refine", [None, "none"])
def test_a_close_spacing_and_a_source_near_endfire(method, refine):
    snapshots = record(FULL, [8, 95], 400, 0.01, spacing=0.3)
    result = find(snapshots, FULL, method, spacing=0.3, n_sources=2, refine=refine)
    # A line measures the cosine; this is 0.3° at broadside.
    cosines = np.cos(np.radians([directions(result), [8, 95]]))
    assert cosines[0] == pytest.approx(cosines[1], abs=np.radians(0.3))


@pytest.mark.parametrize("method", [name for name in GRIDLESS if name != "sfw"])
@pytest.mark.parametrize("refine", [None, "none"])
@pytest.mark.parametrize("truth", [[], [70.0]])
def test_a_wave_outside_the_visible_region_is_not_reported(method, refine, truth):
    slow = 1.5 * atoms(FULL, [0.42]) @ gaussian(np.random.default_rng(5), 1, 200)
    snapshots = record(FULL, truth, 200, spacing=0.25) + slow
    result = find(snapshots, FULL, method, spacing=0.25, order="mdl", refine=refine)
    assert result["status"].item() == "unexplained"
    assert result["azimuth"].dropna("source").values[0] == pytest.approx(truth, abs=0.5)


def test_a_wide_spacing_warns_and_gives_the_alias_nearest_broadside():
    with pytest.warns(AliasingWarning):
        result = find(record(FULL, [80], 100, spacing=0.8), FULL, "gls", spacing=0.8, refine="none")
    assert result["azimuth"].values[0] == pytest.approx([80], abs=0.1)


@every_method
@pytest.mark.parametrize("sensors", [2, 3])
def test_the_smallest_arrays(method, sensors):
    result = find(record(range(sensors), [70], 500, 0.01), range(sensors), method, n_sources=1)
    assert directions(result) == pytest.approx([70], abs=0.3)


@pytest.mark.parametrize("noise", [1e-4, 1e-6, 1e-8, 1e-12, 0.0])
@pytest.mark.parametrize("places", [FULL, THINNED])
@pytest.mark.parametrize("options", [{}, {"noise": "per-sensor"}])
def test_gls_keeps_its_resolution_as_the_noise_vanishes(options, places, noise):
    truth = [88.0, 90.0, 130.0]
    result = find(record(places, truth, 100, noise), places, "gls", n_sources=3, options=options)
    assert directions(result) == pytest.approx(truth, abs=0.002 + 2 * np.sqrt(noise))


def test_gls_counts_noiseless_sources():
    assert directions(find(record(FULL, THREE, 100, 0.0), FULL, "gls")) == pytest.approx(THREE)


def test_gls_goes_on_without_a_dead_channel():
    snapshots = record(FULL, THREE, 100)
    snapshots[[0, 5]] = 0
    assert directions(find(snapshots, FULL, "gls")) == pytest.approx(THREE, abs=0.2)


def test_emac_finds_sources_for_more_than_half_of_the_sensors():
    truth = [40.0, 62.0, 81.0, 99.0, 118.0, 140.0]
    result = find(record(range(8), truth, 400, 0.01), range(8), "emac", n_sources=6)
    assert directions(result) == pytest.approx(truth, abs=0.5)


def test_nnm_music_gives_no_directions_beyond_its_run_of_lags():
    places = [0, 1, 2, 7, 12]
    result = find(record(places, THREE, 500), places, "nnm-music", n_sources=3)
    assert result["status"].item() == "not_converged"


@pytest.mark.parametrize(
    ("places", "truth", "length"),
    [
        (FULL, THREE, 200),
        (FULL, THREE, 8),
        (FULL, THREE, 1),
        ([0, 1, 2, 6, 10, 13], [40, 60, 80, 95, 115, 140], 4000),
    ],
)
def test_the_noise_estimate_is_unbiased(places, truth, length):
    snapshots = np.array([record(places, truth, length, 0.2, seed=seed) for seed in range(40)])
    factor = np.ascontiguousarray(reduce_snapshots(snapshots[:, None]))
    manifold = manifold_of(SensorArray(0.5 * np.array(places)), Waves(1.0))
    problem = pose(factor, length, manifold, Settings("anm", n_sources=len(truth)))
    assert np.mean(noise_levels(problem, None) * problem.level) == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("length", [1, 9])
def test_a_given_noise_power_sets_lambda_by_the_survey_s_rule(length):
    looks = np.log(16) + (length > 1) * (length + np.sqrt(2 * length * np.log(16)))
    penalty, amplitude = np.sqrt(16 * looks * 0.5), 3 * np.sqrt(length)
    snapshots = 3 * record(FULL, [70], length, 0.0)
    result = find(snapshots, FULL, "anm", n_sources=1, options={"noise_power": 0.5})
    # One atom is soft-thresholded. The objective is that of the data over their RMS and √L.
    expected = penalty * amplitude - penalty**2 / (2 * 16)
    assert result["objective"].item() * amplitude**2 == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("method", "options"),
    [("anm", {}), ("ram", {}), ("anm-smv", {}), ("nnm-music", {}), ("emac", {"form": "bounded"})],
)
def test_sources_below_a_given_noise_power_are_not_invented(method, options):
    options = options | {"noise_power": 1e4}
    result = find(record(FULL, [], 50, 1.0), FULL, method, n_sources=2, options=options)
    assert len(directions(result)) == 0


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"weight": [[1, 2], [2, 1]]}, "positive definite"),
        ({"weight": [[1, 1], [0, 1]]}, "Hermitian"),
        ({"weight": [[1, 0], [0]]}, "Hermitian"),
        ({"weight": np.eye(3)}, "16 × 16"),
        ({"noise_power": -1}, "noise_power"),
        ({"form": "exact"}, "form"),
    ],
)
def test_bad_options_are_refused(options, fault):
    with pytest.raises(ValueError, match=fault):
        find(record(FULL, THREE, 20), FULL, "anm", n_sources=3, options=options)


@pytest.mark.parametrize("method", ["emac", "anm-smv", "nnm-music"])
def test_a_ring_is_refused_with_the_methods_that_fit(method):
    with pytest.raises(ValueError, match="methods that fit: auto"):
        estimate(np.ones((6, 20)), SensorArray.circular(6, 0.5), wavelength=1.0, method=method)


@every_method
def test_sources_within_one_beam_of_a_short_line_are_all_visible(method):
    # Three steering vectors span more dimensions than the visible region holds at this spacing.
    truth = [35.0, 90.0, 145.0]
    snapshots = record(range(7), truth, 20_000, 1e-6, spacing=0.1)
    result = find(snapshots, range(7), method, spacing=0.1, order="mdl")
    assert len(directions(result)) == 3
