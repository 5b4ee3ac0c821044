"""Start times and sensor names that recorders put in file names."""

import re
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

from doaflow.storage.files.errors import Fault
from doaflow.storage.files.times import SECOND, to_nanoseconds

_DIGITS = {"Y": "4", "y": "2", "m": "2", "d": "2", "j": "3", "H": "2", "M": "2", "S": "2"}
_DIGITS |= {"f": "1,6"}
_RESOLUTIONS = {"S": SECOND, "M": 60 * SECOND, "H": 3600 * SECOND}


@dataclass(frozen=True)
class NameFields:
    """`group` is the name with its sensor blanked: what the files of one recording share."""

    group: str
    sensor: str | None = None
    start_ns: int | None = None
    resolution_ns: int = 0


@lru_cache(maxsize=16)
def compile_pattern(pattern: str) -> re.Pattern[str]:
    """A regular expression for a glob that may hold strftime codes and {sensor}."""
    pieces = []
    for token in re.findall(r"%.?|\{\w*\}|\*+|.", pattern.replace("\\", "/")):
        if token == "{sensor}":
            pieces.append("(?P<sensor>[^/]+?)")
        elif token[0] == "%" and token[1:] in _DIGITS:
            pieces.append(f"(?P<{token[1]}>[0-9]{{{_DIGITS[token[1]]}}})")
        elif token[0] in "%{" and token != "{":
            raise Fault(f"{token} is none of {{sensor}}, %{', %'.join(_DIGITS)}")
        else:
            pieces.append({"*": "[^/]*?", "?": "[^/]"}.get(token[0], re.escape(token)))
    try:
        compiled = re.compile(f"(?:^|/){''.join(pieces)}(?:\\.[^./]+)?$", re.IGNORECASE)
    except re.error as error:
        raise Fault("each field may appear once; use * or ? for a repeat") from error
    codes = set(compiled.groupindex) - {"sensor"}
    if not compiled.groupindex:
        raise Fault("it needs {sensor} or a date such as %Y%m%d_%H%M%S")
    if codes and not (codes & {"Y", "y"} and ("j" in codes or {"m", "d"} <= codes)):
        raise Fault("a time needs its date: %Y or %y, with %m and %d or with %j")
    return compiled


def read_name(name: str, pattern: str | None) -> NameFields:
    if pattern is None:
        return NameFields(name)
    match = compile_pattern(pattern).search(name)
    if match is None:
        raise Fault(f"its name does not fit recordings.name_pattern, {pattern!r}")
    fields = match.groupdict()
    sensor = fields.pop("sensor", None)
    group = (
        name if sensor is None else f"{name[: match.start('sensor')]}*{name[match.end('sensor') :]}"
    )
    if not fields:
        return NameFields(group, sensor)
    try:
        moment = datetime.strptime(" ".join(fields.values()), " ".join(f"%{c}" for c in fields))
    except ValueError as error:
        raise Fault(f"its name holds no valid time for {pattern!r}") from error
    resolution = next((step for code, step in _RESOLUTIONS.items() if code in fields), 0)
    if "f" in fields:
        resolution = SECOND // 10 ** len(fields["f"])
    return NameFields(group, sensor, to_nanoseconds(moment), resolution)
