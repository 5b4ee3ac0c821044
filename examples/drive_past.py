"""Make a minute's drive round a bend past two pumps: a recording, and a GPS receiver's log.

    python examples/drive_past.py FOLDER

The ring of six microphones is on the roof, with +y forward.
"""

import sys
from functools import reduce
from operator import xor
from pathlib import Path

import numpy as np
import soundfile
from pyproj import Geod

RATE, SECONDS, SPEED = 2000, 60, 343.0
START = (-0.5, 52.1)
PUMPS = [(-0.4985, 52.1015), (-0.4965, 52.0990)]
EARTH = Geod(ellps="WGS84")
TURNS = np.radians(60 * np.arange(6))
RING = 0.3 * np.column_stack([np.cos(TURNS), np.sin(TURNS)])


def car(seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its longitude, latitude and heading, at 6 m/s on a circle."""
    heading, radius = 90.0 - 0.8 * seconds, 6 / np.radians(0.8)
    centre = [np.full(len(seconds), part) for part in EARTH.fwd(*START, 0, radius)[:2]]
    longitude, latitude, _ = EARTH.fwd(*centre, heading + 90, np.full(len(seconds), radius))
    return longitude, latitude, heading


def recording(rng: np.random.Generator) -> np.ndarray:
    size = RATE // 4
    longitude, latitude, heading = car((np.arange(4 * SECONDS) + 0.5) / 4)
    samples = 0.3 * rng.standard_normal((len(heading), size, len(RING)))
    for pump in PUMPS:
        bearing = EARTH.inv(longitude, latitude, *np.outer(pump, np.ones(len(heading))))[0]
        own = np.radians(bearing - heading)
        leads = np.column_stack([np.sin(own), np.cos(own)]) @ RING.T / SPEED
        phases = 2j * np.pi * np.fft.rfftfreq(size, 1 / RATE)[:, None] * leads[:, None]
        hiss = np.fft.rfft(rng.standard_normal((len(heading), size, 1)), axis=1)
        samples += np.fft.irfft(hiss * np.exp(phases), axis=1)
    return samples.reshape(-1, len(RING)) / 10


def sentences() -> str:
    lines = []
    for second, (east, north, course) in enumerate(
        zip(*car(np.arange(SECONDS + 1.0)), strict=True)
    ):
        body = (
            f"GPRMC,12{second // 60:02}{second % 60:02}.00,A,"
            f"{int(north):02}{north % 1 * 60:08.5f},N,{int(-east):03}{-east % 1 * 60:08.5f},W,"
            f"11.7,{course:.1f},010624,,,A"
        )
        lines.append(f"${body}*{reduce(xor, body.encode()):02X}\n")
    return "".join(lines)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    soundfile.write(folder / "20240601_120000.wav", recording(np.random.default_rng(0)), RATE)
    (folder / "gps.nmea").write_text(sentences())
