"""Setuptools, with the solvers' machine code added to a wheel.

The wheel still installs anywhere: code that does not fit a machine is not used there.
`--config-settings compile=no` leaves it out.
"""

import base64
import hashlib
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from pathlib import Path

from setuptools import build_meta
from setuptools.build_meta import (  # noqa: F401 - the hooks that stay as they are
    build_editable,
    build_sdist,
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

# Large dependencies that the rehearsal does not import.
NOT_NEEDED = {"bokeh", "botocore", "cvxpy", "dask", "prefect", "pyarrow", "pyproj", "scs", "zarr"}
_SHIPPED = "doaflow/estimators/numerics/compiled/shipped"
_SCRIPT = "from doaflow.tasks.compiling.ahead import compile_all; compile_all(portable=True)"
Settings = dict[str, str | list[str]] | None


def get_requires_for_build_wheel(config_settings: Settings = None) -> list[str]:
    requirements = build_meta.get_requires_for_build_wheel(config_settings)
    if _compiles(config_settings):
        project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
        requirements += [
            line for line in project["dependencies"] if re.split(r"\W", line)[0] not in NOT_NEEDED
        ]
    return requirements


def build_wheel(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    name = build_meta.build_wheel(wheel_directory, config_settings, metadata_directory)
    if _compiles(config_settings):
        wheel = Path(wheel_directory, name)
        _add(wheel, {f"{_SHIPPED}/{path.name}": path.read_bytes() for path in _compile(wheel)})
    return name


def _compiles(settings: Settings) -> bool:
    answer = (settings or {}).get("compile", "yes")
    if answer not in ("yes", "no"):
        raise ValueError(f"the setting `compile` must be yes or no, not {answer!r}")
    return answer == "yes"


def _compile(wheel: Path) -> list[Path]:
    """The folder outlasts the build, so the next one compiles only what has changed."""
    cache = Path("build", "kernels").absolute()
    with tempfile.TemporaryDirectory() as site, zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)
        # An isolated build finds its libraries through the path that is already set.
        path = os.pathsep.join(filter(None, [site, os.environ.get("PYTHONPATH")]))
        environment = os.environ | {"PYTHONPATH": path, "NUMBA_CACHE_DIR": str(cache)}
        subprocess.run([sys.executable, "-P", "-c", _SCRIPT], env=environment, check=True)
    return sorted(cache.rglob("*.nbi"))


def _add(wheel: Path, additions: dict[str, bytes]) -> None:
    with zipfile.ZipFile(wheel) as archive:
        members = {member: archive.read(member) for member in archive.infolist()}
    record = next(member for member in members if member.filename.endswith(".dist-info/RECORD"))
    with zipfile.ZipFile(wheel, "w") as archive:
        for name, content in additions.items():
            member = zipfile.ZipInfo(name, record.date_time)
            member.external_attr = 0o644 << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED)
            checksum = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=")
            members[record] += f"{name},sha256={checksum.decode()},{len(content)}\n".encode()
        for member, content in members.items():
            archive.writestr(member, content)
