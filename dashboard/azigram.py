"""Time against frequency, coloured by direction: the azigram, or PMCC plot, under the record."""

import colorsys

from bokeh.models import (
    ColumnDataSource,
    HoverTool,
    LinearColorMapper,
    NumeralTickFormatter,
    Range1d,
)

from doaflow.dashboard import axes
from doaflow.dashboard.direction_image import is_logarithmic
from doaflow.dashboard.picture import Picture, View
from doaflow.dashboard.record import colour_bar

_HEIGHT = 170
# Once round the hues, so that north has no seam.
_HUES = [
    "#{:02x}{:02x}{:02x}".format(*(round(255 * c) for c in colorsys.hsv_to_rgb(n / 180, 0.68, 0.9)))
    for n in range(180)
]


class Azigram:
    def __init__(self, view: View, x_range: Range1d) -> None:
        assert view.frequencies
        (low, high), limit = view.frequencies, view.array.limit(view.direction)
        self.plot = plot = axes.strip(
            "azigram",
            view.timeline.clock,
            x_range,
            _HEIGHT,
            y_range=Range1d(start=low, end=high),
            y_axis_type="log" if is_logarithmic(view.frequencies) else "linear",
        )
        plot.yaxis.axis_label = "Frequency (Hz)"
        plot.yaxis.formatter = NumeralTickFormatter(format="0,0.[0000]")
        # A line's two ends are far apart, so their colours must be.
        hues = _HUES if limit == 360 else _HUES[:145]
        colours = LinearColorMapper(palette=hues, low=0, high=limit, nan_color=(0, 0, 0, 0))
        self._image = ColumnDataSource({"image": [], "x": [], "dw": []}, name="directions")
        image = plot.image(y=low, dh=high - low, source=self._image)
        image.glyph.color_mapper = colours
        bar = colour_bar(colours, f"{view.direction.capitalize()} (°)")
        bar.ticker = axes.direction_ticks(limit, limit // 4)
        plot.add_layout(bar, "right")
        tooltips = [("frequency", "$y{0,0.[000]} Hz"), (view.direction, "@image{0.0}°")]
        plot.add_tools(HoverTool(renderers=[image], tooltips=tooltips, visible=False))

    def show(self, picture: Picture) -> None:
        assert picture.directions
        image, width = picture.directions.angles.copy(), picture.end - picture.start
        self._image.data = {"image": [image], "x": [picture.start], "dw": [width]}
