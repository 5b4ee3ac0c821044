"""The difference between two JSON values, so that a record need not repeat the one before it."""

from collections.abc import Callable
from typing import Any

Change = dict[str, Any]


def difference(old: Any, new: Any) -> Change:
    """What `revised` needs to make `new` of `old`."""
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        return {
            "keys": {key: difference(old[key], new[key]) for key in new if old[key] != new[key]}
        }
    if isinstance(old, list) and isinstance(new, list):
        head = _n_shared(old, new)
        tail = _n_shared(old[head:][::-1], new[head:][::-1])
        return {"from": head, "to": len(old) - tail, "items": new[head : len(new) - tail]}
    return {"value": new}


def revised(old: Any, change: Change, item: Callable[[Any], Any] = lambda value: value) -> Any:
    """`item` converts what is put into a list. Whatever is unchanged is shared with `old`."""
    if "keys" in change:
        known = old.keys() & change["keys"]  # another release may have had other fields
        return old | {key: revised(old[key], change["keys"][key]) for key in known}
    if "items" in change:
        return [*old[: change["from"]], *map(item, change["items"]), *old[change["to"] :]]
    return change["value"]


def _n_shared(first: list[Any], second: list[Any]) -> int:
    unequal = (n for n, (one, other) in enumerate(zip(first, second, strict=False)) if one != other)
    return next(unequal, min(len(first), len(second)))
