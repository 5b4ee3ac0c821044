"""Every method gives the same answer before its machine code is ready as after."""

import os
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest

from doaflow.estimators import METHODS, SensorArray, estimate, simulate, track
from doaflow.estimators.numerics.compiled import background

pytestmark = pytest.mark.slow

LINE = SensorArray(0.5 * np.arange(6))
CLUSTER = SensorArray([[0, 0], [0.45, 0], [0.1, 0.4], [-0.35, 0.25], [-0.2, -0.4], [0.3, -0.35]])


def scene(array, wavelength=1.0, n_snapshots=40, seed=1, **more):
    return simulate(
        array,
        [55, 110],
        wavelength=wavelength,
        n_snapshots=n_snapshots,
        power=100,
        seed=seed,
        **more,
    )


def answers(method):
    tone, frequencies = {"wavelength": 1.0}, [0.8, 0.9, 1.0]
    band = np.stack([scene(LINE, 1 / each, seed=n) for n, each in enumerate(frequencies)])
    questions = {
        "uniform line": (scene(LINE), LINE, tone),
        "one snapshot": (scene(LINE, n_snapshots=1), LINE, tone | {"n_sources": 2}),
        "any geometry": (scene(CLUSTER), CLUSTER, tone),
        "band": (band, LINE, {"frequencies": frequencies, "speed": 1.0}),
    }
    return {
        need: estimate(snapshots, array, method=method, **settings)
        for need, (snapshots, array, settings) in questions.items()
        if need in METHODS[method].supports
    }


def tracks():
    return track(estimate(scene(LINE, n_blocks=12), LINE, wavelength=1.0, method="root-music"))


@pytest.fixture(scope="module")
def interpreted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("interpreted")
    # No code exists for this processor's name, not even in an installed wheel.
    variables = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(folder)}
    variables["DOAFLOW_INTERPRET_SECONDS"] = "inf"
    command = [sys.executable, "-P", __file__, folder / "answers"]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "interpreting" in done.stderr
    assert "compiling" not in done.stderr
    return pickle.loads((folder / "answers").read_bytes())


@pytest.mark.parametrize("method", METHODS)
def test_a_method_interpreted_agrees_with_its_machine_code(interpreted, method):
    for need, wanted in answers(method).items():
        found = interpreted[method][need]
        assert found["status"].values.tolist() == wanted["status"].values.tolist(), need
        np.testing.assert_allclose(found["azimuth"], wanted["azimuth"], atol=1e-3, err_msg=need)
        for name in ("azimuth_std", "power", "noise_power"):
            np.testing.assert_allclose(found[name], wanted[name], rtol=1e-3, err_msg=need)


def test_tracks_interpreted_agree_with_their_machine_code(interpreted):
    wanted = tracks()
    assert wanted.sizes["row"] == 24
    for name in ("azimuth", "azimuth_std"):
        np.testing.assert_allclose(interpreted["tracks"][name], wanted[name], rtol=1e-5)


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    background.start = lambda: None
    with open(sys.argv[1], "wb") as file:
        pickle.dump({name: answers(name) for name in METHODS} | {"tracks": tracks()}, file)
