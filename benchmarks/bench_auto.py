"""`auto`, which finds the count, beside peers that are told it: root-MUSIC, and an MVDR beam."""

import harness
import numpy as np
from doa_py.algorithm import root_music
from doa_py.arrays import UniformLinearArray

from doaflow.estimators import SensorArray, estimate

LIGHT, WATER = 3e8, 1500.0
HERTZ = np.linspace(100, 480, 64)


def heard(atoms, levels, length, blocks, errors):
    """(blocks, ..., M, L) in unit noise, through gains with these RMS errors in dB and degrees."""
    rng = np.random.default_rng(0)

    def gaussian(*shape):
        return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)

    *bins, sensors, count = atoms.shape
    signals = gaussian(blocks, *bins, count, length) * 10 ** (np.reshape(levels, (-1, 1)) / 20)
    scales = [errors[0] * np.log(10) / 20, 1j * np.radians(errors[1])]
    gains = np.exp(rng.standard_normal((blocks, *[1] * len(bins), sensors, 1, 2)) @ scales)
    return gains * (atoms @ signals) + gaussian(blocks, *bins, sensors, length)


def steering(array, azimuths, wavelengths):
    paths = np.outer(array.positions[:, 0], np.cos(np.radians(azimuths)))
    return np.exp(2j * np.pi * paths / np.asarray(wavelengths)[..., None, None])


def times(blocks, ours, theirs, rounds):
    seconds = harness.side_by_side(ours, theirs, rounds=rounds)
    return [*(f"{1000 * each / blocks:.3g}" for each in seconds), f"{seconds[0] / seconds[1]:.2f}"]


def narrowband(errors, snr_db, blocks=500):
    array, peer = SensorArray.uniform(16, 0.5), UniformLinearArray(16, 0.5)
    data = heard(steering(array, [50, 88, 121], 1.0), snr_db, 200, blocks, errors)
    right = (estimate(data, array, wavelength=1)["n_sources"] == 3).mean().item()
    figures = times(
        blocks,
        lambda: estimate(data, array, wavelength=1),
        lambda: [root_music(one, 3, peer, LIGHT) for one in data],
        rounds=5,
    )
    return ["{:g} dB, {:g}°".format(*errors), snr_db, f"{right:.1%}", *figures]


def mvdr(block, table, count):
    """The highest peaks of the bins' summed log spectra, as indexes of the table's directions."""
    values, vectors = np.linalg.eigh(block @ block.conj().swapaxes(1, 2))
    nulls = np.square(np.abs(vectors.conj().swapaxes(1, 2) @ table)) / values[..., None]
    spectrum = -np.log(nulls.sum(axis=1)).sum(axis=0)
    peaks = 1 + np.flatnonzero((spectrum[1:-1] > spectrum[:-2]) & (spectrum[1:-1] > spectrum[2:]))
    return peaks[np.argsort(-spectrum[peaks])[:count]]


def wideband(sensors, count, blocks):
    array, truth = SensorArray.uniform(sensors, 1.5), np.linspace(40, 140, count) + 1.3
    levels = np.resize([5, -8, 15, -10, 0, -5], count)
    data = heard(steering(array, truth, WATER / HERTZ), levels, 2 * sensors + 40, blocks, (0.5, 2))
    grid = np.linspace(0, 180, max(181, 12 * sensors + 1))
    table = steering(array, grid, WATER / HERTZ)
    band = {"frequencies": HERTZ, "speed": WATER}
    found = estimate(data, array, **band).azimuth.values
    theirs = grid[[mvdr(block, table, count) for block in data]]
    shares = [(np.abs(each[..., None] - truth) < 2).any(axis=1).mean() for each in (found, theirs)]
    false = np.isfinite(found).sum() / blocks - shares[0] * count
    figures = times(
        blocks,
        lambda: estimate(data, array, **band),
        lambda: [mvdr(block, table, count) for block in data],
        rounds=3,
    )
    return [sensors, count, f"{shares[0]:.2f}", f"{false:.2f}", f"{shares[1]:.2f}", *figures]


if __name__ == "__main__":
    header = ["array errors", "SNR, dB", "count right", "auto, ms", "root-MUSIC, ms", "ratio"]
    scenes = [((0.25, 2), 0), ((0.25, 2), 10), ((0.25, 2), 30), ((0.5, 5), 20), ((0, 0), 10)]
    harness.print_table(header, (narrowband(*scene) for scene in scenes))
    header = ["sensors", "ships", "found", "false", "MVDR finds", "auto, ms", "MVDR, ms", "ratio"]
    sizes = [(8, 3, 40), (32, 6, 8), (128, 12, 2)]
    harness.print_table(header, (wideband(*size) for size in sizes))
