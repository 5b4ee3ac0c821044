"""Names in messages."""

from collections.abc import Iterable

_MOST_NAMED = 3


def some(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(name or "a dataset" for name in names))
    more = len(distinct) - _MOST_NAMED
    return ", ".join(distinct[:_MOST_NAMED]) + (f" and {more:,} more" if more > 0 else "")
