"""A polar histogram of the detections in view."""

from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, DataRange1d, HoverTool

from doaflow.dashboard import markup, theme
from doaflow.dashboard.picture import SECTOR_DEGREES, Picture, View

_COMPASS = ("N", "45°", "E", "135°", "S", "225°", "W", "315°")
_LABEL: dict[str, Any] = {
    "text_font": theme.GLYPH_FONT,
    "text_font_size": "11px",
    "text_color": theme.MUTED,
}


class Rose:
    def __init__(self, view: View, height: int) -> None:
        self._is_compass = view.rose_direction == "bearing"
        x_range, y_range = DataRange1d(range_padding=0.1), DataRange1d(range_padding=0.1)
        plot = theme.blank_figure(
            "rose", height=height, match_aspect=True, x_range=x_range, y_range=y_range
        )
        plot.axis.visible = plot.grid.visible = False
        degrees = np.arange(0, 360, 45)
        x, y = np.cos(self._radians(degrees)), np.sin(self._radians(degrees))
        plot.circle(0, 0, radius=[0.5, 1], fill_color=None, line_color=theme.RULE)
        plot.segment(0 * x, 0 * y, x, y, color=theme.RULE)
        names = _COMPASS if self._is_compass else [f"{d}°" if d <= 180 else "" for d in degrees]
        plot.text(1.24 * x, 1.16 * y, list(names), anchor="center", **_LABEL)

        self._source = ColumnDataSource(self._wedges(np.zeros((2, 360 // SECTOR_DEGREES), int)))
        self._source.name = "sectors"
        shared: dict[str, Any] = {
            "start_angle": "start",
            "end_angle": "end",
            "source": self._source,
        }
        wedges: list[Any] = [
            plot.wedge(0, 0, "inner", fill_color=theme.BLUE, line_color=None, **shared),
            plot.annular_wedge(
                0, 0, "inner", "outer", fill_color=theme.DOUBT, line_color=None, **shared
            ),
        ]
        rows = [(view.rose_direction, "@sector"), ("ok", "@ok{0,0}"), ("doubtful", "@doubt{0,0}")]
        plot.add_tools(HoverTool(renderers=wedges, tooltips=rows))
        self._heading = theme.text()
        self.card = theme.card(self._heading, plot)

    def show(self, picture: Picture) -> None:
        self._source.data = self._wedges(picture.sectors)
        most = int(picture.sectors.sum(axis=0).max())
        if not most:
            note = "none in view"
        elif self._is_compass and picture.view.array.is_line:
            note = f"both sides; up to {most:,} a sector"
        else:
            note = f"up to {most:,} a sector"
        self._heading.text = markup.heading("Bearings" if self._is_compass else "Azimuths", note)

    def _wedges(self, counts: np.ndarray) -> dict:
        firsts = np.arange(0, 360, SECTOR_DEGREES)
        edges = np.sort([self._radians(firsts), self._radians(firsts + SECTOR_DEGREES)], axis=0)
        totals = counts.sum(axis=0)
        most = max(totals.max(), 1)
        return {
            "start": edges[0],
            "end": edges[1],
            "outer": np.sqrt(totals / most),
            "inner": np.sqrt(counts[0] / most),
            "ok": counts[0].astype(float),
            "doubt": counts[1].astype(float),
            "sector": [f"{first}–{first + SECTOR_DEGREES}°" for first in firsts],
        }

    def _radians(self, degrees: np.ndarray) -> np.ndarray:
        return np.radians(90 - degrees if self._is_compass else degrees)
