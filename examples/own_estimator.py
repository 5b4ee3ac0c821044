"""An estimator of your own, mapped with Dask over archived covariances, and compared with `auto`.

python examples/own_estimator.py archive RECORDING
"""

import sys

import numpy as np
import xarray as xr

from doaflow.storage import open_covariances, open_results

AZIMUTHS = np.arange(0, 360, 0.1)


def strongest_azimuth(covariances: np.ndarray, steering: np.ndarray) -> np.ndarray:
    """(block, frequency, M, M) to (block,): a delay-and-sum beam whose bins count alike."""
    power = np.einsum("fma,bfmn,fna->bfa", steering.conj(), covariances, steering, optimize=True)
    shares = power.real / np.einsum("bfmm->bf", covariances).real[..., None]
    return AZIMUTHS[shares.sum(axis=1).argmax(axis=1)]


archive, recording = sys.argv[1:]
stored = open_covariances(archive, recording).chunk(block=5)
towards = np.array([np.cos(np.radians(AZIMUTHS)), np.sin(np.radians(AZIMUTHS))])
leads = stored["positions"].values[:, :2] @ towards / stored.attrs["speed"]
ours = xr.apply_ufunc(
    strongest_azimuth,
    stored["covariance"],
    kwargs={"steering": np.exp(2j * np.pi * stored["frequency"].values[:, None, None] * leads)},
    input_core_dims=[["frequency", "sensor", "other_sensor"]],
    dask="parallelized",
    dask_gufunc_kwargs={"meta": np.empty(0)},
).compute()

auto = open_results(archive, recording=recording, method="auto")["azimuth"].isel(source=0)
apart = np.abs((ours.values - auto.values + 180) % 360 - 180)
print(f"{len(apart)} blocks, at most {apart.max():.1f}° from auto")
