"""Tables whose rows have a `name`, and can be selected."""

from typing import Any, cast

from bokeh.models import ColumnDataSource
from bokeh.models.widgets.tables import DataTable, NumberFormatter, TableColumn

from doaflow.dashboard import theme

_ROW_PIXELS, _MOST_ROWS = 25, 8
_CSS = f"""
:host {{ font-family: {theme.FONT}; color: {theme.INK}; }}
.slick-header-column {{ color: {theme.MUTED}; }}
.slick-cell {{ cursor: pointer; }}
"""


def table_of(source: ColumnDataSource, columns: list[TableColumn]) -> DataTable:
    return DataTable(
        source=source,
        columns=columns,
        index_position=None,
        reorderable=False,
        row_height=_ROW_PIXELS,
        sizing_mode="stretch_width",
        stylesheets=[_CSS],
        margin=0,
        visible=False,
    )


def numbers(described: dict[str, tuple[str, str]]) -> list[TableColumn]:
    """From each field's title and format."""
    return [
        TableColumn(
            field=name,
            title=title,
            width=130,
            formatter=NumberFormatter(format=form, nan_format=""),
        )
        for name, (title, form) in described.items()
    ]


def selected_in(source: ColumnDataSource) -> list[str]:
    names = source.data["name"]
    return [names[row] for row in source.selected.indices if row < len(names)]


def fill(table: DataTable, data: dict[str, Any]) -> None:
    """What was selected stays so, if it is still there."""
    source, names = cast(ColumnDataSource, table.source), data["name"]
    chosen = selected_in(source)
    source.data = data
    source.selected.indices = [row for row, name in enumerate(names) if name in chosen]
    table.update(visible=bool(names), height=_ROW_PIXELS * (min(len(names), _MOST_ROWS) + 1) + 4)
