"""How soon the dashboard draws a million-block archive in Chromium, and in how much memory."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import psutil
from pipeline_harness import doaflow, peak_bytes

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
import browsing
import made_archives

N_RECORDINGS, BLOCKS, PER_STORE = 10, 100_000, 4096
REPEATS = 3
_DRAWN = "named('spectrum')?.data.image.length && Bokeh.documents[0].is_idle"
_PAINTED = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def write_archive(folder: Path) -> None:
    """Two wandering sources, a rare stray third, and a few ambiguous blocks: 11.6 days of them."""
    rng = np.random.default_rng(0)
    for number in range(N_RECORDINGS):
        start = made_archives.START + np.timedelta64(number * BLOCKS, "s")
        stores = []
        for first in range(0, BLOCKS, PER_STORE):
            days = (number * BLOCKS + np.arange(first, min(first + PER_STORE, BLOCKS))) / 86_400
            stray = np.where(rng.random(len(days)) < 0.01, rng.uniform(0, 180, len(days)), np.nan)
            azimuths = np.stack([60 + 25 * np.sin(days), 130 + 20 * np.cos(3 * days), stray], 1)
            azimuths += rng.normal(0, 0.3, azimuths.shape)
            snr = rng.normal([15, 8, -3], 1, azimuths.shape)
            store = made_archives.make_results(azimuths, snr, start=start, first=first)
            low = 0 * azimuths + rng.normal([300, 900, 2000], 40, azimuths.shape)
            for name, edges in (("low_frequency", low), ("high_frequency", low + 800)):
                store[name] = ("block", "source"), edges
            doubtful = rng.random(len(days)) < 1e-4
            stores.append(made_archives.mark_blocks(store, doubtful, "ambiguous"))
        made_archives.commit(folder, f"{number}.wav", *stores)


def visit(browser, archive: Path) -> list[float]:
    """Seconds for each step of a first visit to a new server, then its peak megabytes."""
    page = browsing.new_page(browser)

    def seconds_until(condition: str, since: float) -> float:
        page.wait_for_function(condition, timeout=120_000, polling=20)
        page.evaluate(_PAINTED)
        return time.perf_counter() - since

    launched = time.perf_counter()
    with browsing.dashboard(archive) as server:
        opened = time.perf_counter()
        page.goto(server.url, wait_until="commit")
        first = seconds_until(_DRAWN, opened)
        whole = seconds_until("named('caption').text.includes('1,000,000 blocks')", opened)
        zoomed = time.perf_counter()
        page.evaluate("named('window').end = named('window').start + 3_600_000")
        zoom = seconds_until("named('caption').text.includes(' 3,600 blocks')", zoomed)
        listed = seconds_until("named('events').data.name.length", opened)
        megabytes = peak_bytes(psutil.Process(server.pid)) / 1e6
        page.close()
    return [opened - launched, first, whole, zoom, listed, megabytes]


def main() -> None:
    if not browsing.CHROMIUM:
        print("Skipped: chromium is not on PATH.")
        return
    with tempfile.TemporaryDirectory() as name:
        archive = Path(name, "archive")
        write_archive(archive)
        # First, so that the archive is in the page cache for every visit alike.
        report = doaflow("report", archive, "-o", Path(name, "report.html"))
        with browsing.chromium() as browser:
            visits = [visit(browser, archive) for _ in range(REPEATS)]
        steps = [
            "the command starts listening (s)",
            "from opening the page to the first picture (s); target 3",
            "from opening the page to every block drawn (s)",
            "zooming in to an hour (s)",
            "from opening the page to the tracks and events (s)",
            "the server's peak memory (MB); target 1,000",
        ]
        harness.print_table(
            ("1,000,000 blocks", f"median of {REPEATS}", "worst"),
            (
                (step, f"{statistics.median(values):.3g}", f"{max(values):.3g}")
                for step, values in zip(steps, zip(*visits, strict=True), strict=True)
            ),
        )
        parquet = doaflow("export", archive, "-o", Path(name, "results.parquet"))
        harness.print_table(
            ("command", "seconds", "peak MB"),
            (
                (command, f"{cost.seconds:.1f}", f"{cost.own_megabytes:.0f}")
                for command, cost in (("report", report), ("export to Parquet", parquet))
            ),
        )


if __name__ == "__main__":
    main()
