import numpy as np
import pytest
from wave_scenes import gaussian, matched, snapshots, steering

from doaflow.estimators import SensorArray, aic, estimate, mdl, sorte

LINE = SensorArray.uniform(10, 0.5)
TRUTH = [50, 85, 125]


def plain_sorte(values):
    gaps = -np.diff(np.sort(values)[::-1])
    variances = [np.var(gaps[k:]) for k in range(len(gaps))]
    return 1 + np.argmin([variances[k + 1] / variances[k] for k in range(len(values) - 3)])


def plain_criterion(values, length, weight):
    values, size = np.sort(values)[::-1], len(values)
    misfits = [np.log(values[k:].mean()) - np.log(values[k:]).mean() for k in range(size)]
    return np.argmin(
        [length * (size - k) * misfits[k] + weight * k * (2 * size - k) for k in range(size)]
    )


def test_rules_agree_with_their_definitions_at_any_scale():
    values = np.random.default_rng(0).lognormal(sigma=0.7, size=(200, 9))
    for scale in (1e-200, 1, 1e200):
        assert list(sorte(scale * values)) == [plain_sorte(row) for row in values]
        assert list(aic(scale * values, 30)) == [plain_criterion(row, 30, 1) for row in values]
        expected = [plain_criterion(row, 30, np.log(30) / 2) for row in values]
        assert list(mdl(scale * values, 30)) == expected


def test_sorte_reads_an_exact_floor_and_needs_four_values():
    assert sorte([9, 4, 1, 1, 1, 1, 1]) == 2
    with pytest.raises(ValueError, match="at least 4"):
        sorte([3, 2, 1])


@pytest.mark.parametrize("refine", ["none", "music", "ml"])
@pytest.mark.parametrize("order", ["test", "sorte", "mdl", "aic"])
@pytest.mark.parametrize("method", ["gls", "capon"])
def test_any_rule_and_refinement_go_with_any_method(method, order, refine):
    data = snapshots(np.random.default_rng(1), steering(LINE, TRUTH), 15, 300, 20)
    result = estimate(data, LINE, wavelength=1, method=method, order=order, refine=refine)
    share, errors, _ = matched(result, TRUTH)
    assert share >= (0.75 if order == "aic" else 0.95)  # AIC is known to overcount
    assert np.abs(errors).max() < 0.3


@pytest.mark.parametrize("length", [10, 200])
def test_the_detection_test_keeps_its_level_in_uneven_noise(length):
    rng = np.random.default_rng(2)
    data = gaussian(rng, 1500, 10, length) * 10 ** rng.random((1500, 10, 1))
    result = estimate(data, LINE, wavelength=1, method="music", order="sorte", false_alarm=0.05)
    assert 0.03 < (result["n_sources"] > 0).mean() < 0.07


def test_music_keeps_a_pair_apart_that_shares_a_grid_cell():
    pair = [80.0, 80.8]
    data = snapshots(np.random.default_rng(3), steering(LINE, pair), 55, 300, 20)
    result = estimate(data, LINE, wavelength=1, method="gls", n_sources=2)
    assert np.abs(matched(result, pair)[1]).max() < 0.05
