"""Write farmyard.wav and farmyard.toml: a steady fan and three barks, on a ring of microphones."""

from pathlib import Path

import numpy as np
import soundfile

RATE, SECONDS, SPEED = 8000, 12, 343.0
turns = np.arange(6) * np.pi / 3
positions = (0.1 * np.c_[np.cos(turns), np.sin(turns)]).round(6)
rng = np.random.default_rng(0)
seconds = np.arange(RATE * SECONDS) / RATE
hertz = np.fft.rfftfreq(len(seconds), 1 / RATE)


def heard(azimuth: float, level: float, band: tuple[int, int], start: float, end: float):
    """Noise in a band, for a while, at each microphone."""
    noise = np.fft.rfft(rng.standard_normal(len(seconds))) * (band[0] <= hertz) * (hertz <= band[1])
    spectrum = np.fft.rfft(level * np.fft.irfft(noise) * (start <= seconds) * (seconds < end))
    leads = positions @ [np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))] / SPEED
    return np.fft.irfft(spectrum[:, None] * np.exp(2j * np.pi * np.outer(hertz, leads)), axis=0)


samples = 0.005 * rng.standard_normal((len(seconds), 6)) + heard(250, 0.02, (100, 3800), 0, SECONDS)
for azimuth, start in ((30, 1.2), (120, 4.9), (30, 9.4)):
    samples += heard(azimuth, 0.2, (800, 2000), start, start + 0.3)
soundfile.write("farmyard.wav", samples, RATE)
Path("farmyard.toml").write_text(f"""\
[recordings]
files = ["farmyard.wav"]

[array]
positions = {positions.tolist()}
speed = {SPEED}

[analysis]
band = [200, 3600]
block_seconds = 1
""")
