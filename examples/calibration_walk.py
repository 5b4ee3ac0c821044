"""Write the recordings of the manual's page on calibration, into ./walk and ./recordings.

The ring is not as drawn: its cables differ, its microphones are off their marks, and two of them
are plugged into each other's sockets. The source in ./recordings is at a bearing of 200°.
"""

from pathlib import Path

import numpy as np
import soundfile

RATE, SPEED, RADIUS, N_SENSORS = 8000, 343.0, 0.1, 6

rng = np.random.default_rng(0)
turns = np.radians(np.arange(N_SENSORS) * 360 / N_SENSORS)
positions = RADIUS * np.c_[np.cos(turns), np.sin(turns)] + rng.normal(0, 0.005, (N_SENSORS, 2))
delays, gains = rng.normal(0, 50e-6, N_SENSORS), rng.uniform(0.7, 1.3, N_SENSORS)


def record(path: str, bearing: float) -> None:
    towards = np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])
    turn = np.outer(np.fft.rfftfreq(2 * RATE, 1 / RATE), positions @ towards / SPEED - delays)
    spectrum = np.fft.rfft(rng.standard_normal(2 * RATE))[:, None]
    heard = np.fft.irfft(spectrum * gains * np.exp(2j * np.pi * turn), axis=0)
    Path(path).parent.mkdir(exist_ok=True)
    samples = heard + 0.2 * rng.standard_normal(heard.shape)
    soundfile.write(path, 0.1 * samples[:, [0, 4, 2, 3, 1, 5]], RATE)


for bearing in range(0, 360, 45):
    record(f"walk/{bearing:03}.wav", bearing)
record("recordings/take.wav", 200)
Path("known.csv").write_text(
    "recording,bearing\n"
    + "".join(f"{bearing:03}.wav,{bearing}\n" for bearing in range(0, 360, 45))
)
