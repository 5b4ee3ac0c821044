"""Made-up talkers, and a shoebox room by the method of images."""

import itertools

import numpy as np
from scipy import signal

RATE, SPEED = 16000, 343.0
ROOM, CENTRE = np.array([6.0, 4.6, 2.9]), np.array([2.8, 2.4, 1.2])


def talker(rng, seconds):
    """Syllables of unit power overall: a gliding pitch or a hiss, through changing formants."""
    wave, start, pitch = np.zeros(round(seconds * RATE) + RATE), 0, rng.uniform(100, 220)
    while (start := start + round(rng.uniform(0.02, 0.15) * RATE)) < seconds * RATE:
        length = round(rng.uniform(0.08, 0.22) * RATE)
        turns = np.cumsum(pitch * np.linspace(*rng.uniform(0.85, 1.15, 2), length)) / RATE
        sound = signal.sawtooth(2 * np.pi * turns) + 0.05 * rng.standard_normal(length)
        if rng.random() < 0.25:
            sound = 0.2 * rng.standard_normal(length)
        formants = rng.uniform([300, 900, 2200], [800, 2100, 3400])
        sound = sum(signal.lfilter(*signal.iirpeak(f, 5, RATE), sound) for f in formants)
        wave[start : start + length] = sound * signal.windows.tukey(length, 0.4)
        start += length
    return wave[:-RATE] / wave[:-RATE].std()


def in_room(wave, positions, azimuth, distance=1.5, elevation=10, reflection=0.85):
    """(time, sensor), of unit power. The reverberation lasts about 0.4 s."""
    turn, rise = np.radians([azimuth, elevation])
    way = [np.cos(turn) * np.cos(rise), np.sin(turn) * np.cos(rise), np.sin(rise)]
    cells = np.array(list(itertools.product(range(-14, 15), repeat=3)))
    place = CENTRE + distance * np.array(way)
    images = cells * ROOM + np.where(cells % 2, ROOM - place, place)
    heard, fine = [], 16
    for sensor in positions:
        paths = np.linalg.norm(images - CENTRE - sensor, axis=1)
        gains = reflection ** np.abs(cells).sum(axis=1) / paths
        response = np.bincount(np.rint(paths / SPEED * RATE * fine).astype(int), gains)
        heard.append(signal.fftconvolve(wave, signal.resample_poly(response, 1, fine))[: len(wave)])
    # All the images have one sign, which piles up at the lowest frequencies.
    heard = signal.sosfilt(signal.butter(2, 150, "high", fs=RATE, output="sos"), heard).T
    return heard / heard.std()


def conversation(rng, positions, azimuths, seconds, noise=0.05, **place):
    heard = sum(in_room(talker(rng, seconds), positions, each, **place) for each in azimuths)
    return heard + noise * rng.standard_normal(heard.shape)


def scores(found, truth, tolerance=10):
    """Of azimuths (blocks, any number): the share found, others per block, and the RMS error."""
    gaps = np.abs((np.asarray(found)[..., None] - truth + 180) % 360 - 180)
    nearest = np.nan_to_num(gaps, nan=180).min(axis=1)
    errors = nearest[nearest <= tolerance]
    false = (np.isfinite(found).sum() - len(errors)) / len(found)
    return len(errors) / nearest.size, false, np.sqrt(np.mean(errors**2))
