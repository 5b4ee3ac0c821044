"""Compare some methods with the Cramér–Rao bound, on two sources half a beam apart."""

import numpy as np

from doaflow.estimators import SensorArray, cramer_rao_bound, estimate, simulate

array, truth = SensorArray.uniform(12, spacing=0.5), [80.0, 84.0]
scene = {"wavelength": 1.0, "n_snapshots": 100, "power": 10.0}
snapshots = simulate(array, truth, n_blocks=200, seed=0, **scene)

bound = np.sqrt(cramer_rao_bound(array, truth, **scene).diagonal().mean())
print(f"{'bound':12}{bound:.3f}°")
for method in ("auto", "gls", "root-music", "l21-svd"):
    result = estimate(snapshots, array, wavelength=1.0, method=method, n_sources=2)
    errors = np.sort(result["azimuth"].values) - truth
    print(f"{method:12}{np.sqrt(np.mean(errors**2)):.3f}°")
