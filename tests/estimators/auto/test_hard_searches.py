"""Blocks in which adding one source at a time goes astray."""

import numpy as np
import pytest
from field_signals import RATE, advanced, circle, estimate_samples, leads, sound
from wave_scenes import gaussian, matched, snapshots, steering

from doaflow.estimators import SensorArray, estimate

SPARSE = SensorArray.minimum_redundancy(8, 0.5)


@pytest.mark.parametrize("n_sources", [None, 3])
@pytest.mark.parametrize(("snr_db", "length"), [(10, 100), (25, 1)])
def test_coherent_sources_on_a_sparse_line(n_sources, snr_db, length):
    rng, truth = np.random.default_rng(0), [38, 77, 126]
    data = snapshots(rng, steering(SPARSE, truth), snr_db, length, 40, coherent=True)
    share, errors, _ = matched(estimate(data, SPARSE, wavelength=1, n_sources=n_sources), truth)
    assert share >= 0.9
    assert np.mean(np.abs(errors) < 1) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("length", [1, 4])
def test_the_wider_search_adds_no_sources_of_its_own(length):
    rng, array = np.random.default_rng(1), SensorArray.minimum_redundancy(6, 0.5)
    data = snapshots(rng, steering(array, [64, 112]), 20, length, 100)
    assert (estimate(data, array, wavelength=1)["n_sources"] > 2).mean() <= 0.04
    noise = gaussian(rng, 200, 6, length)
    assert (estimate(noise, array, wavelength=1)["n_sources"] > 0).mean() <= 0.025


def test_a_ring_with_high_lobes_gives_the_right_one_or_doubt():
    rng, ring = np.random.default_rng(2), SensorArray.circular(4, 0.9)
    truth = rng.uniform(0, 360, 60)
    data = np.concatenate([snapshots(rng, steering(ring, [one]), 28, 100, 1) for one in truth])
    result = estimate(data, ring, wavelength=1)
    is_right = np.abs((result["azimuth"].values[:, 0] - truth + 180) % 360 - 180) < 1
    assert is_right.mean() > 0.9
    assert (result["status"].values[~is_right] == "ambiguous").all()


def three_on_four(loud, weak):
    rng, ring = np.random.default_rng(3), circle(4, 0.045)
    samples = sound(rng, ring, loud, noise=0.1)
    samples += 0.3 * advanced(rng.standard_normal(RATE), leads(ring, weak))
    return estimate_samples(samples, ring).isel(block=0)


def test_a_weak_third_source_on_four_sensors_is_not_mirrored():
    result = three_on_four([155, 212], 35)
    np.testing.assert_allclose(np.sort(result.azimuth), [35, 155, 212], atol=1.5)


def test_being_uncorrelated_shows_a_side_that_subspaces_do_not():
    # With two sources on the square's diagonal, a third and its mirror image span the same space.
    np.testing.assert_allclose(
        np.sort(three_on_four([160, 225], 45).azimuth), [45, 160, 225], atol=1
    )
