"""Events as a table in which to select one, and as boxes on the azigram."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource
from bokeh.models.widgets.tables import TableColumn
from bokeh.plotting import figure

from doaflow.dashboard import markup, tables, theme
from doaflow.dashboard.block import utc_text
from doaflow.dashboard.picture import View
from doaflow.dashboard.timeline import Rows
from doaflow.tasks.summary import count

MOST_EVENTS = 300
_TEXTS = {"name": ("Event", 110), "start": ("Start", 200)}
_NUMBERS = {
    "duration": ("Lasting (s)", "0,0.00"),
    "angle": ("Direction (°)", "0.0"),
    "low_frequency": ("From (Hz)", "0,0.[00]"),
    "high_frequency": ("To (Hz)", "0,0.[00]"),
    "snr": ("Peak SNR (dB)", "0.0"),
}
_LAST_TEXTS = {"status": ("Status", 90), "track": ("Track", 110), "file": ("File", 260)}
_NOTHING: dict[str, Any] = {
    name: [] for name in (*_TEXTS, *_NUMBERS, *_LAST_TEXTS, "left", "right")
}


@dataclass(frozen=True)
class Listing:
    """The columns of `doaflow events`, with each one's `left` and `right` on the axis."""

    rows: Rows
    is_thinned: bool

    @classmethod
    def of(cls, batches: list[Rows], start: float, end: float, *, is_thinned: bool) -> "Listing":
        if not batches:
            return cls({}, is_thinned)
        rows = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
        within = np.flatnonzero((rows["right"] > start) & (rows["left"] < end))
        strongest = within[np.argsort(-rows["snr"][within], kind="stable")[:MOST_EVENTS]]
        kept = strongest[np.argsort(rows["left"][strongest], kind="stable")]
        is_thinned |= len(kept) < len(within)
        return cls({name: values[kept] for name, values in rows.items()}, is_thinned)


class EventList:
    def __init__(self, azigram: figure | None) -> None:
        self.source = ColumnDataSource(_NOTHING, name="events")
        if azigram:
            box: dict[str, Any] = {"fill_alpha": 0, "line_color": theme.INK, "line_alpha": 0.35}
            sides = ("left", "right", "high_frequency", "low_frequency")
            drawn = azigram.quad(*sides, source=self.source, **box)
            drawn.selection_glyph = drawn.glyph.clone(line_alpha=1, line_width=2.5)
            drawn.nonselection_glyph = drawn.glyph
        first, last = (
            [
                TableColumn(field=name, title=title, width=width)
                for name, (title, width) in each.items()
            ]
            for each in (_TEXTS, _LAST_TEXTS)
        )
        self._table = tables.table_of(self.source, [*first, *tables.numbers(_NUMBERS), *last])
        self._heading = theme.text(name="events heading")
        self.card = theme.card(self._heading, self._table)
        self.wait()

    def wait(self) -> None:
        self.tell("timing the sounds…")

    def tell(self, note: str) -> None:
        """In place of the events."""
        tables.fill(self._table, dict(_NOTHING))
        self._heading.text = markup.heading("Events", note)

    def show(self, view: View, listing: Listing) -> None:
        rows = listing.rows
        if not len(rows.get("event", ())):
            self.tell("none in view")
            return
        data: dict[str, Any] = {name: rows[name] for name in _NOTHING if name in rows}
        data |= {name: rows[name].tolist() for name in _LAST_TEXTS}
        data |= {"name": rows["event"].tolist(), "duration": rows["end_s"] - rows["start_s"]}
        data["angle"] = view.array.drawn(view.direction, rows[view.direction])
        data["start"] = list(map(_start, rows["time"], rows["start_s"], rows["block"]))
        tables.fill(self._table, data)
        number = count(len(data["name"]), "event")
        note = f"{'the strongest ' * listing.is_thinned}{number} in view, by {view.direction}"
        self._heading.text = markup.heading("Events", note, aside="Click a row to pick it out.")


def _start(time: np.datetime64, seconds: float, block: int) -> str:
    if not np.isnat(time):
        return utc_text(int(time.astype("int64")), 3)
    return f"block {block:,}" if np.isnan(seconds) else f"{seconds:,.3f} s"
