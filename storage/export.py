"""Results as a table: a row for each source of each block, and one for a block with none."""

import csv
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np

from doaflow.storage.archive import Archive, Segment
from doaflow.storage.blocks import Blocks
from doaflow.storage.catalogue import Catalogue
from doaflow.storage.records import Result
from doaflow.storage.selection import Selection, label_text

Columns = dict[str, np.ndarray]

_BEFORE_LABELS = (
    *("recording", "time", "start_s", "end_s", "method", "source", "azimuth", "bearing"),
    *("elevation", "speed", "azimuth_std", "power", "status"),
)
_AFTER_LABELS = (
    *("bearing_mirror", "snr", "elevation_std", "speed_std", "n_sources", "noise_power"),
    *("frequency", "block", "analysis"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Table:
    """The selected rows, in batches of one store each, so that memory stays flat."""

    def __init__(self, catalogue: Catalogue, selection: Selection) -> None:
        self._archive = catalogue.archive
        self._selection = selection
        self.results = catalogue.results(selection)
        self.label_columns = {
            f"label_{label}" if label in _BEFORE_LABELS + _AFTER_LABELS else label: label
            for label in sorted({label for result in self.results for label in result.labels})
        }
        self.header = [*_BEFORE_LABELS, *self.label_columns, *_AFTER_LABELS]

    def batches(self) -> Iterator[Columns]:
        """Text is `object`, `time` is datetime64, `source` is -1 and numbers NaN where absent."""
        for result in self.results:
            for segment in result.results:
                if self._selection.overlaps(segment.summary["period"]):
                    rows = _read_rows(self._archive, result, segment, self._selection)
                    yield self._completed(rows, result)

    def _completed(self, rows: Columns, result: Result) -> Columns:
        texts = {name: getattr(result, name) for name in ("recording", "method", "analysis")}
        for column, label in self.label_columns.items():
            texts[column] = label_text(result.labels.get(label, ""))
        count = len(rows["source"])
        rows |= {name: np.full(count, text, object) for name, text in texts.items()}
        return {name: rows.get(name, np.full(count, np.nan)) for name in self.header}


def _read_rows(archive: Archive, result: Result, segment: Segment, wanted: Selection) -> Columns:
    arrays = Blocks(archive, [(result, segment)]).read_many(_BEFORE_LABELS + _AFTER_LABELS)
    # An extra source of NaN stands in for blocks that have none.
    for name, values in arrays.items():
        if values.ndim == 2:
            arrays[name] = np.pad(values, [(0, 0), (0, 1)], constant_values=np.nan)
    found = np.isfinite(arrays["azimuth"])
    if wanted.min_snr is None:
        found[:, -1] = ~found.any(axis=1)
    else:
        found &= arrays["snr"] >= wanted.min_snr
    block, source = np.nonzero(found & wanted.takes_times(arrays["time"])[:, None])
    rows = {name: v[block, source] if v.ndim == 2 else v[block] for name, v in arrays.items()}
    source[source == found.shape[1] - 1] = -1
    return rows | {"source": source, "block": segment.first + block}


def write_csv(table: Table, file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_as_text, table.header))
    for batch in table.batches():
        writer.writerows(zip(*map(_cells, batch.values()), strict=True))


def _cells(column: np.ndarray) -> Sequence[object]:
    if column.dtype.kind == "M":
        texts = np.datetime_as_string(column, unit="us", timezone="UTC")
        return np.where(np.isnat(column), "", texts).tolist()
    if column.dtype.kind == "O":
        escaped = {text: _as_text(text) for text in set(column)}
        return [escaped[text] for text in column]
    absent = np.isnan(column) if column.dtype.kind == "f" else column < 0
    return np.where(absent, "", column.astype(object)).tolist()


def _as_text(text: str) -> str:
    """Keep a spreadsheet from running a cell as a formula. A negative number is no formula."""
    is_number = text.removeprefix("-").replace(".", "", 1).isdigit()
    return f"'{text}" if text.startswith(_FORMULA_STARTS) and not is_number else text


@contextmanager
def replacing(target: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write, which becomes `target` once complete: a failed export destroys nothing."""
    path = Path(os.path.realpath(target))
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        yield Path(target)
        return
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = os.fspath(target)
        raise
    finally:
        draft.unlink(missing_ok=True)
