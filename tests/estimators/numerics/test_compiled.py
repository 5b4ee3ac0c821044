"""The store of machine code, on tiny kernels in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from doaflow.estimators.numerics import compiled
from doaflow.estimators.numerics.compiled import target

pytestmark = pytest.mark.slow

FILES = {
    "__init__": "",
    "constants": "FLOOR = 1.0\nSTEP = 10.0\n",
    "inner": """
from typing import NamedTuple
from . import constants
from .compiled import kernel
from .constants import FLOOR

class Pair(NamedTuple):
    first: float; second: float

@kernel
def floored(value):
    return max(value, FLOOR) + constants.STEP
""",
    "outer": """
import math
from .compiled import kernel
from .inner import floored

@kernel
def doubled(pair):
    return 2 * floored(pair.first)

@kernel
def count_then_log(tally, value):
    tally[0] += 1
    return math.log(value)
""",
}
PRELUDE = """
import os, sys, numpy as np
from toy.inner import Pair
from toy.outer import *
"""
ASK = "print(doubled(Pair(first=0.0, second=5.0)))"


class Toy:
    """An installation with its own copy of the machinery, and a user with an empty home."""

    def __init__(self, folder):
        self.folder, self.package, self.home = folder, folder / "toy", folder / "home"
        source = Path(compiled.__file__).parent
        shutil.copytree(source, self.package / "compiled", ignore=shutil.ignore_patterns("__pyc*"))
        for name, text in FILES.items():
            (self.package / f"{name}.py").write_text(text)

    def start(self, code, **variables):
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "DOAFLOW"))}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", PRELUDE + code],
            env=kept | {"XDG_CACHE_HOME": str(self.home)} | variables,
            cwd=self.folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, code=ASK, **variables):
        """What it printed, and the first word of each notice."""
        process = self.start(code, **variables)
        output, errors = process.communicate(timeout=120)
        assert process.returncode == 0, errors
        return output.strip(), [line.split()[1] for line in errors.splitlines()]

    def edit(self, name, old, new):
        path = self.package / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    def entries(self):
        return sorted(self.folder.rglob("*.nbi"))


@pytest.fixture
def toy(tmp_path):
    return Toy(tmp_path)


def test_code_is_compiled_again_for_any_change_that_reaches_it_and_for_no_other(toy):
    assert toy.run() == ("22.0", ["compiling"])
    toy.edit("inner", "@kernel", "# A remark.\nUNUSED = 3\n@kernel")
    assert toy.run() == ("22.0", [])
    toy.edit("constants", "FLOOR = 1.0", "FLOOR = 2.0")
    assert toy.run() == ("24.0", ["compiling"])
    toy.edit("constants", "STEP = 10.0", "STEP = 20.0")
    assert toy.run() == ("44.0", ["compiling"])
    assert len(toy.entries()) == 2
    toy.edit("inner", "first: float; second: float", "second: float; first: float")
    assert toy.run() == ("44.0", ["compiling"])


def test_an_empty_or_altered_file_is_written_again(toy):
    toy.run()
    empty, altered = toy.entries()
    empty.write_bytes(b"")
    content = altered.read_bytes()
    altered.write_bytes(content[:1000] + bytes(1000) + content[2000:])
    assert toy.run() == ("22.0", ["compiling"])
    assert toy.run() == ("22.0", [])


def test_a_moved_installation_that_cannot_be_written_is_read_and_added_to_elsewhere(toy):
    toy.run()
    moved = toy.folder / "moved"
    moved.mkdir()
    toy.package.rename(moved / "toy")
    # Permissions do not hold root back, so the refusal is staged.
    refuse = f"""
def refuse(event, args):
    if event == "open" and str(args[0]).startswith({str(moved)!r}) and args[2] & os.O_ACCMODE:
        raise PermissionError(13, "Permission denied")
sys.addaudithook(refuse)
"""
    assert toy.run(refuse + ASK, PYTHONPATH=str(moved)) == ("22.0", [])
    more = refuse + "print(count_then_log(np.zeros(1), 1.0))"
    assert toy.run(more, PYTHONPATH=str(moved)) == ("0.0", ["compiling"])
    assert len(list(toy.home.rglob("*.nbi"))) == 1


def test_with_nowhere_to_write_the_answer_still_comes(toy):
    assert toy.run(NUMBA_CACHE_DIR=str(toy.package / "inner.py")) == ("22.0", ["compiling"])
    assert not toy.entries()


@pytest.mark.skipif(not target.portable_environment(), reason="no portable target here")
def test_portable_code_serves_this_processor_but_this_ones_serves_no_other(toy):
    portable = target.portable_environment()
    toy.run()
    assert toy.run(**portable) == ("22.0", ["compiling"])
    shutil.rmtree(toy.package / "compiled/__pycache__")
    toy.run(**portable)
    assert toy.run() == ("22.0", [])


def test_processes_that_start_together_compile_each_kernel_once(toy):
    code = """
from numba.core import event
print(flush=True); input()
with event.install_recorder("numba:compile") as log:
    doubled(Pair(0.0, 5.0))
print(*(e.data["dispatcher"].__name__ for _, e in log.buffer if e.is_start))
"""
    processes = [toy.start(code) for _ in range(3)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        print(file=process.stdin, flush=True)
    names = [name for process in processes for name in process.communicate()[0].split()]
    assert (names.count("doubled"), names.count("floored")) == (1, 1)


@pytest.mark.parametrize("name", ["compiler.CompileResult._reduce", "registry.CPUDispatcher"])
def test_without_numbas_private_names_its_own_cache_serves(toy, name):
    """The name is put back for Numba's own use, as a release that renamed it would have it."""
    script = f"""
import numba
kept = numba.core.{name}
del numba.core.{name}
import toy.compiled
numba.core.{name} = kept
{PRELUDE}{ASK}
print(sum(doubled.stats.cache_hits.values()))
"""
    for hits in "01":
        done = subprocess.run(
            [sys.executable, "-c", script], cwd=toy.folder, capture_output=True, text=True
        )
        assert done.stdout.split() == ["22.0", hits], done.stderr
        assert "Numba's own cache" in done.stderr


def test_shipped_code_is_used_where_it_lies(toy):
    toy.run()
    (toy.package / "compiled/__pycache__/kernels").rename(toy.package / "compiled/shipped")
    assert toy.run(NUMBA_CACHE_DIR=str(toy.home)) == ("22.0", [])
    assert not list(toy.home.rglob("*.nbi"))
