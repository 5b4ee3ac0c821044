"""States over time as coloured lanes: the blocks' status, and each channel's health."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.colors import RGB
from bokeh.models import ColumnDataSource, CustomJSHover, FixedTicker, HoverTool, Range1d

from doaflow.dashboard import axes, theme
from doaflow.dashboard.picture import Picture
from doaflow.dashboard.pooling import StateCounts
from doaflow.dashboard.timeline import Clock

_LANE_PIXELS, _TALLEST = 12, 216
_FAINTEST = 0.6


class Lanes:
    def __init__(
        self, name: str, clock: Clock, x_range: Range1d, lanes: Sequence[str], states: Sequence[str]
    ) -> None:
        count = len(lanes)
        height = min(_LANE_PIXELS * count, _TALLEST)
        self.plot = plot = axes.strip(
            name, clock, x_range, height, y_range=Range1d(start=count, end=0)
        )
        plot.background_fill_color = "white"
        plot.xgrid.visible = False
        labelled = range(0, count, math.ceil(count * _LANE_PIXELS / height))
        plot.yaxis.update(
            ticker=FixedTicker(ticks=[lane + 0.5 for lane in labelled]),
            major_label_overrides={
                lane + 0.5: theme.plain(axes.shortened(lanes[lane], 14)) for lane in labelled
            },
            major_label_text_font_size="10px",
            major_tick_line_color=None,
            axis_line_color=None,
        )
        plot.ygrid.update(
            ticker=FixedTicker(ticks=list(range(1, count)) if height >= 5 * count else []),
            grid_line_color="white",
            level="overlay",
        )
        colours = [RGB.from_hex_string(theme.colour_of(state)) for state in states]
        self._colours = np.array([(c.r, c.g, c.b, 0) for c in colours], np.uint8)
        columns = ("image", "state", "percent", "x", "dw")
        self._source = ColumnDataSource({column: [] for column in columns}, name=f"{name} states")
        image = plot.image_rgba(y=0, dh=count, source=self._source)
        formatters: dict[str, Any] = {
            "$y": CustomJSHover(
                args={"names": list(lanes)}, code="return names[Math.floor(value)]"
            ),
            "@state": CustomJSHover(
                args={"names": list(states)}, code="return names[value] ?? 'no blocks'"
            ),
        }
        tooltip = ("", "$y{custom}: @state{custom} (@percent% of the blocks here)")
        plot.add_tools(HoverTool(renderers=[image], tooltips=[tooltip], formatters=formatters))

    def show(self, picture: Picture, counts: StateCounts) -> None:
        states, shares = counts.commonest_faults()
        pixels = self._colours[states]
        pixels[..., 3] = np.where(states < 0, 0, 255 * (_FAINTEST + (1 - _FAINTEST) * shares))
        self._source.data = {
            "image": [pixels.view(np.uint32)[..., 0]],
            "state": [states.astype(np.int8)],
            "percent": [np.ceil(100 * shares).astype(np.uint8)],
            "x": [picture.start],
            "dw": [picture.end - picture.start],
        }
