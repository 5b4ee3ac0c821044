"""Tracks as lines over the record, and as a table in which to select one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource
from bokeh.models.widgets.tables import HTMLTemplateFormatter, TableColumn
from bokeh.plotting import figure

from doaflow.dashboard import markup, tables, theme
from doaflow.dashboard.picture import View
from doaflow.tasks.summary import count

MOST_TRACKS = 300
_POINTS_ACROSS = 1500
_NUMBERS = {
    "blocks": ("Blocks", "0,0"),
    "detections": ("Detections", "0,0"),
    "first": ("From (°)", "0.0"),
    "last": ("To (°)", "0.0"),
    "rate": ("Counter-clockwise (°/s)", "0.000"),
    "snr": ("Peak SNR (dB)", "0.0"),
}
_SWATCH = '<div style="height: 10px; margin-top: 6px; background: <%- value %>"></div>'


@dataclass(frozen=True)
class Path:
    """One track. `sides` has a row of angles for each line to draw: two for a line's bearings."""

    name: str
    x: np.ndarray
    sides: np.ndarray
    start: str
    n_detections: int
    rate: float
    snr: float


class Tracks:
    def __init__(self, record: figure) -> None:
        self.source = ColumnDataSource(_columns([], 0, 1), name="tracks")
        lines: dict[str, Any] = {"source": self.source, "line_cap": "round", "line_join": "round"}
        for colour, width in ((theme.INK, 3.5), ("colour", 2)):
            drawn = record.multi_line("xs", "ys", line_color=colour, line_width=width, **lines)
            drawn.selection_glyph = drawn.glyph.clone(line_width=width + 2.5)
            drawn.nonselection_glyph = drawn.glyph.clone(line_alpha=0.25)
        swatch = HTMLTemplateFormatter(template=_SWATCH)
        columns = [
            TableColumn(field="colour", title="", width=18, formatter=swatch, sortable=False),
            TableColumn(field="name", title="Track", width=110),
            TableColumn(field="start", title="Start", width=200),
        ]
        self._table = tables.table_of(self.source, [*columns, *tables.numbers(_NUMBERS)])
        self._heading = theme.text(name="tracks heading")
        self.card = theme.card(self._heading, self._table)
        self.wait()

    def wait(self) -> None:
        self.tell("following the detections…")

    def tell(self, note: str) -> None:
        """In place of the tracks."""
        tables.fill(self._table, _columns([], 0, 1))
        self._heading.text = markup.heading("Tracks", note)

    def show(self, view: View, paths: Sequence[Path], start: float, end: float) -> None:
        within = [(n, p) for n, p in enumerate(paths) if p.x[-1] >= start and p.x[0] <= end]
        longest = sorted(within, key=lambda each: -each[1].n_detections)[:MOST_TRACKS]
        shown = sorted(longest, key=lambda each: each[0])
        tables.fill(self._table, _columns(shown, start, end))
        facts = [f"{count(len(within), 'track')} in view, by {view.direction}"]
        if len(shown) < len(within):
            facts.append(f"only the longest {len(shown)} are drawn")
        hint = "Click a row to pick out its track, and Ctrl-click to let it go." if shown else ""
        note = " · ".join(facts) if shown else "none in view"
        self._heading.text = markup.heading("Tracks", note, aside=hint)


def _columns(shown: Sequence[tuple[int, Path]], start: float, end: float) -> dict[str, Any]:
    paths = [path for _, path in shown]
    lines = [line_of(path, start, end) for path in paths]
    numbers = {
        "blocks": [len(path.x) for path in paths],
        "detections": [path.n_detections for path in paths],
        "first": [path.sides[0, 0] for path in paths],
        "last": [path.sides[0, -1] for path in paths],
        "rate": [path.rate for path in paths],
        "snr": [path.snr for path in paths],
    }
    return {name: np.array(values, float) for name, values in numbers.items()} | {
        "xs": [x for x, _ in lines],
        "ys": [y for _, y in lines],
        "colour": [theme.TRACKS[number % len(theme.TRACKS)] for number, _ in shown],
        "name": [path.name for path in paths],
        "start": [path.start for path in paths],
    }


def line_of(path: Path, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Thinned to the screen. It runs off one edge at north and comes in at the other."""
    first, stop = np.searchsorted(path.x, [start, end])
    within = np.arange(max(first - 1, 0), min(stop + 1, len(path.x)))
    column = np.floor((path.x[within] - start) / (end - start) * _POINTS_ACROSS)
    kept = np.union1d(within[np.diff(column, prepend=-np.inf) > 0], within[-1:])
    xs, ys = [], []
    for side in path.sides:
        x, y = np.r_[path.x[kept], np.nan], np.r_[side[kept], np.nan]
        at = np.flatnonzero(abs(np.diff(y)) > 180)
        wrap, none = 360 * np.sign(y[at] - y[at + 1]), np.full(len(at), np.nan)
        xs.append(np.insert(x, (at + 1).repeat(3), np.c_[x[at + 1], none, x[at]].ravel()))
        beyond = np.c_[y[at + 1] + wrap, none, y[at] - wrap]
        ys.append(np.insert(y, (at + 1).repeat(3), beyond.ravel()))
    return np.concatenate(xs), np.concatenate(ys).astype(np.float32)
