"""The chosen track or event: a button that plays it, beside its spectrogram."""

from typing import TYPE_CHECKING, Any

from bokeh.events import ButtonClick
from bokeh.models import (
    ColumnDataSource,
    CustomJS,
    LinearColorMapper,
    NumeralTickFormatter,
    Range1d,
    Row,
)
from bokeh.models.widgets.buttons import Button

from doaflow.dashboard import markup, theme

if TYPE_CHECKING:
    from doaflow.dashboard.clips import Clip

_HEIGHT, _DEPTH_DB = 200, 60
_NOTHING: dict[str, Any] = {name: [] for name in ("image", "y", "dw", "dh", "url")}
# The element lives on the window, so that a new clip or a new panel can silence the last.
_STOP = "window.doaflow_sound?.pause(); window.doaflow_sound = null"
_TOGGLE = """
if (!window.doaflow_sound) {
  const sound = window.doaflow_sound = new Audio(clip.data.url[0])
  const follow = () => {
    const x = clip.data.dw[0] * sound.currentTime / sound.duration
    cursor.setv({data: {x: sound.paused ? [] : [x]}}, {sync: false})
    button.setv({label: sound.paused ? "Play" : "Pause"}, {sync: false})
    if (!sound.paused) requestAnimationFrame(follow)
  }
  sound.onplay = follow
}
const sound = window.doaflow_sound
// A play that is paused before it begins is rejected, and that is no fault.
if (sound.paused) sound.play().catch((error) => { if (error.name != "AbortError") throw error })
else sound.pause()
"""


class Player:
    def __init__(self) -> None:
        self._clip = ColumnDataSource(_NOTHING, name="clip")
        cursor = ColumnDataSource({"x": []}, name="playing")
        self._ranges = Range1d(), Range1d()
        self._plot = plot = theme.blank_figure(
            "spectrogram", height=_HEIGHT, x_range=self._ranges[0], y_range=self._ranges[1]
        )
        plot.update(min_border_right=14, styles={"min-width": "0"})
        plot.yaxis.formatter = NumeralTickFormatter(format="0,0.[000]")
        image = plot.image(x=0, source=self._clip)
        image.glyph.color_mapper = LinearColorMapper(palette=theme.LEVELS, low=-_DEPTH_DB, high=0)
        plot.vspan(x="x", source=cursor, line_color="white", line_width=2)
        self._button = Button(label="Play", button_type="primary", width=80, align="center")
        parts = {"clip": self._clip, "cursor": cursor, "button": self._button}
        self._button.js_on_event(ButtonClick, CustomJS(args=parts, code=_TOGGLE))
        self._clip.js_on_change("data", CustomJS(code=_STOP))
        self._heading = theme.text(name="player heading")
        self._body = Row(children=[self._button, plot], sizing_mode="stretch_width", spacing=12)
        self.card = theme.card(self._heading, self._body)
        self.wait()

    def wait(self) -> None:
        self.tell("click a track or an event to hear it")

    def tell(self, note: str) -> None:
        """In place of a sound."""
        self._clip.data = dict(_NOTHING)
        self._heading.text, self._body.visible = markup.heading("Listen", note), False

    def show(self, name: str, clip: "Clip") -> None:
        low, high = clip.band
        shown = {"image": clip.levels, "y": low, "dw": clip.length, "dh": high - low}
        self._clip.data = {key: [value] for key, value in (shown | {"url": clip.url}).items()}
        self._ranges[0].update(start=0, end=clip.length)
        self._ranges[1].update(start=low, end=high)
        self._plot.xaxis.axis_label = "Time (s)" if clip.has_rate else "Samples"
        offset = " from the centre" * (low < 0)
        self._plot.yaxis.axis_label = f"Hz{offset}" if clip.has_rate else "Cycles a sample"
        facts = [f"{name}, with the other sources suppressed"]
        if not clip.url:
            facts.append("complex samples cannot be played, but `doaflow listen` writes SigMF")
        elif abs(clip.speed_up - 1) > 0.01:
            facts.append(f"played at {clip.speed_up:,.4g} times its speed")
        hint = "" if clip.is_whole else "Only a part, from the start of the view."
        self._heading.text = markup.heading("Listen", " · ".join(facts), aside=hint)
        self._button.visible, self._body.visible = bool(clip.url), True
