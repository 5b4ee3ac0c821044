import base64
import csv
import hashlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from llvmlite.binding import get_host_cpu_name

from doaflow.estimators.numerics.compiled.store import writable_folder

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PACKAGES = ("cli", "dashboard", "estimators", "flows", "storage", "tasks")
# Prints the kernels that the rehearsal leaves out.
REHEARSE = """
import gc, sys
sys.path.append(sys.argv[1])
from build_backend import NOT_NEEDED
sys.modules.update(dict.fromkeys(NOT_NEEDED))
from doaflow.estimators.numerics.compiled import dispatcher, identity
from doaflow.tasks.compiling import ahead, rehearsal
rehearsal.rehearse()
kernels = [each for each in gc.get_objects() if type(each) is dispatcher.Kernel]
reached = {}
for kernel in kernels:
    if kernel.signatures:
        identity._describe(kernel, reached)
print("left out:", [kernel.__name__ for kernel in kernels if kernel.py_func not in reached])
"""


def test_the_wheel_holds_every_module_and_runs_elsewhere_without_compiling(tmp_path, processes):
    source = tmp_path / "source"
    for package in (*PACKAGES, "infra"):
        shutil.copytree(
            ROOT / package, source / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "MANIFEST.in", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    modules = {
        f"doaflow/{path.relative_to(source)}"
        for package in PACKAGES
        for path in (source / package).rglob("*.py")
    }
    # Built for this processor, it can start from the checkout's code and save minutes.
    processor = {"NUMBA_CPU_NAME": os.environ.get("NUMBA_CPU_NAME") or get_host_cpu_name()}
    drafts = shutil.ignore_patterns("*.draft")
    shutil.copytree(writable_folder(), source / "build/kernels/doaflow", ignore=drafts)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    built = subprocess.run(build, env=os.environ | processor, capture_output=True, text=True)
    assert built.returncode == 0, built.stdout + built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.endswith(".py")} == modules
        assert_all_is_recorded(wheel)
        wheel.extractall(tmp_path / "site")
    script = "import sys, doaflow.cli.main as cli; print(cli.__file__); sys.exit(cli.main())"
    environment = {"PYTHONPATH": str(tmp_path / "site"), "NUMBA_CACHE_DIR": str(tmp_path / "new")}
    words = ("-c", script, "demo", "--no-prefect")
    process = processes.start(*words, program=[sys.executable], environment=environment)
    output = processes.finish(process)
    assert str(tmp_path / "site/doaflow/cli/main.py") in output
    assert "gls" in output
    assert "compiling" not in output
    assert not list((tmp_path / "new").rglob("*.nbi"))


def assert_all_is_recorded(wheel):
    (record,) = (name for name in wheel.namelist() if name.endswith("/RECORD"))
    listed = {row[0]: row[1] for row in csv.reader(wheel.read(record).decode().splitlines())}
    for name in set(wheel.namelist()) - {record}:
        checksum = base64.urlsafe_b64encode(hashlib.sha256(wheel.read(name)).digest())
        assert listed[name] == "sha256=" + checksum.decode().rstrip("=")


def test_the_rehearsal_reaches_every_kernel_with_only_the_builds_libraries():
    """If it does not, add a job that does to tasks/compiling/rehearsal.py."""
    command = [sys.executable, "-P", "-c", REHEARSE, ROOT / "infra"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout == "left out: []\n", done.stderr
