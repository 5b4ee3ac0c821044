"""The HTML around the figures."""

from pathlib import Path

from bokeh.core.templates import get_env
from bokeh.embed import file_html
from bokeh.models.ui.ui_element import UIElement
from bokeh.resources import Resources

from doaflow.dashboard import theme
from doaflow.storage.export.table import replacing

# The browser itself then refuses any outside request. Bokeh compiles its callbacks from text.
_POLICY = (
    "default-src 'none'; script-src 'self' 'unsafe-inline' 'unsafe-eval' blob:; "
    "style-src 'unsafe-inline'; img-src data: blob:; media-src data:; "
    "connect-src 'self' data: blob:"
)
_ICON = (
    "data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 16 16'%3E"
    "%3Ccircle cx='8' cy='8' r='8' fill='%2327447f'/%3E"
    "%3Cpath d='M8 8 11 1 15 5z' fill='%239cdcbb'/%3E%3C/svg%3E"
)
_BLOCKS = f"""
{{% extends base %}}
{{% block preamble %}}
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="{_ICON}">
{{% endblock %}}
{{% block postamble %}}
<style>
  html {{ background: {theme.PAPER}; overflow-y: scroll; }}
  html body {{ height: auto; max-width: 1600px; margin: auto; padding: 16px 20px; }}
</style>
{{% endblock %}}
"""
TEMPLATE = get_env().from_string(_BLOCKS)


def write(layout: UIElement, title: str, target: str | Path) -> None:
    """As one file that needs no server and no network."""
    html = file_html(layout, Resources(mode="inline", log_level="warn"), title, template=TEMPLATE)
    with replacing(target) as path:
        path.write_text(html, encoding="utf-8")
