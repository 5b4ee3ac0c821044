"""Write the tutorial's recordings into ./recordings: a vehicle passing a ring of microphones.

Its bearing goes from 40° to 100° in a minute. Microphone 4 fails during the second file.
"""

from pathlib import Path

import numpy as np
import soundfile

RATE, SPEED, RADIUS, N_SENSORS = 8000, 343.0, 0.1, 6
FILE_SECONDS = 20

turns = np.radians(np.arange(N_SENSORS) * 360 / N_SENSORS)
positions = RADIUS * np.c_[np.cos(turns), np.sin(turns)]
frequencies = np.fft.rfftfreq(RATE, 1 / RATE)
rng = np.random.default_rng(0)


def one_second(bearing: float) -> np.ndarray:
    towards = np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])
    lead = positions @ towards / SPEED  # the microphones nearer to the source hear it sooner
    spectrum = np.fft.rfft(rng.standard_normal(RATE))[:, None]
    heard = np.fft.irfft(spectrum * np.exp(2j * np.pi * np.outer(frequencies, lead)), axis=0)
    return 0.05 * (heard + rng.standard_normal(heard.shape))


samples = np.concatenate([one_second(40 + second) for second in range(3 * FILE_SECONDS)])
samples[30 * RATE :, 4] = 0
Path("recordings").mkdir(exist_ok=True)
for number, part in enumerate(np.split(samples, 3)):
    soundfile.write(f"recordings/ring_20240601_1200{number * FILE_SECONDS:02}.wav", part, RATE)
