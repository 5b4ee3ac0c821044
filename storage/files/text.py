"""Decode text files as editors and spreadsheets save them."""

import codecs
import re
from typing import NamedTuple

from doaflow.storage.files.errors import Fault

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Text(NamedTuple):
    """`is_certain` is false for a legacy code page, where only the ASCII can be trusted."""

    content: str
    is_certain: bool


def decode_text(data: bytes, *, partial: bool = False) -> Text:
    """Text with plain newlines. `partial` allows the data to stop inside a character."""
    encoding = _encoding(data)
    try:
        content = codecs.getincrementaldecoder(encoding)().decode(data, final=not partial)
        is_certain = True
    except UnicodeError as error:
        if encoding != "utf-8":
            raise Fault(f"damaged {encoding.upper()} text") from error
        content = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        is_certain = False
    content = content.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in content:
        raise Fault("not a text file")
    return Text(re.sub(r"\r+\n?" if "\r\r\n" in content else r"\r\n?", "\n", content), is_certain)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 of mostly Latin text has a zero in every other byte.
    even, odd = data[0:512:2], data[1:512:2]
    if 2 * odd.count(0) > len(odd) and not even.count(0):
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and not odd.count(0):
        return "utf-16-be"
    return "utf-8"
