import numpy as np
import pytest
from wave_scenes import snapshots, steering

from doaflow.estimators import SensorArray, estimate


def separations(array):
    along = np.rint(array.positions[:, 0]).astype(int)
    return set(np.abs(along[:, None] - along).flat)


@pytest.mark.parametrize(
    ("sensors", "length"), list(enumerate([1, 3, 6, 9, 13, 17, 23, 29, 36, 43, 50], start=2))
)
def test_minimum_redundancy_lines_hold_every_spacing(sensors, length):
    array = SensorArray.minimum_redundancy(sensors, 1)
    assert len(array) == sensors
    assert separations(array) == set(range(length + 1))


def test_nested_and_coprime_lines_hold_the_spacings_that_theory_gives():
    assert separations(SensorArray.nested(3, 4, 1)) == set(range(4 * 4))
    assert len(SensorArray.coprime(3, 5, 1)) == 2 * 3 + 5 - 1
    assert separations(SensorArray.coprime(3, 5, 1)) >= set(range(3 * 5 + 3))


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        ([1.0], "at least 2"),
        ([0, np.nan], "finite"),
        ([1, 1, 1], "same position"),
        (np.zeros((3, 4)), "shape"),
        (["a", "b"], "real numbers"),
    ],
)
def test_bad_positions_are_refused(positions, message):
    with pytest.raises(ValueError, match=message):
        SensorArray(positions)


@pytest.mark.parametrize(
    ("axis", "source", "from_axis", "bearings"),
    [
        ([1, 0, 0], 60, 60, {30, 150}),
        ([-1, 0, 0], 60, 60, {30, 150}),
        ([0, -1, 0], 60, 30, {30, 330}),
        ([-(0.5**0.5), 0.5**0.5, 0], 20, 65, {70, 200}),
    ],
)
def test_a_line_measures_from_its_own_axis_and_gives_both_bearings(
    axis, source, from_axis, bearings
):
    rng = np.random.default_rng(0)
    array = SensorArray(rng.permutation(8)[:, None] * 0.4 * np.array(axis) + [5, -3, 0])
    result = estimate(snapshots(rng, steering(array, [source]), 50, 40, 1), array, wavelength=1)
    assert result["azimuth"].item() == pytest.approx(from_axis, abs=0.05)
    assert {round(result[name].item()) for name in ("bearing", "bearing_mirror")} == bearings


def test_bearing_is_clockwise_from_north():
    ring = SensorArray.circular(6, 0.4)
    data = snapshots(np.random.default_rng(0), steering(ring, [120]), 50, 40, 1)
    assert estimate(data, ring, wavelength=1)["bearing"].item() == pytest.approx(330, abs=0.05)


def test_questions_that_a_geometry_cannot_answer_are_refused():
    line, wall = SensorArray.uniform(4, 0.5), SensorArray([[0, 0, 0], [1, 0, 0], [0, 0, 1]])
    with pytest.raises(ValueError, match="no elevation"):
        estimate(np.ones((4, 9)), line, wavelength=1, elevation=True)
    with pytest.raises(ValueError, match="no speed"):
        estimate(np.ones((1, 4, 9)), line, frequencies=[1], speed=(1, 2))
    with pytest.raises(ValueError, match="vertical plane"):
        estimate(np.ones((3, 9)), wall, wavelength=1)
