"""Share the rehearsal among processes, which compile each kernel once between them."""

import os
import subprocess
import sys
from contextlib import ExitStack

from doaflow.estimators.numerics.compiled import portable_environment, writable_folder
from doaflow.storage.files.errors import RequestError

_MOST_WORKERS = 4  # more would mostly wait for the kernels that all methods share
_SCRIPT = """\
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_DFL)
from doaflow.estimators.numerics.compiled import notices
notices.expect_compiling()
from doaflow.tasks.compiling.rehearsal import rehearse
rehearse(*map(int, sys.argv[1:]))
"""


def compile_all(*, portable: bool = False, workers: int | None = None) -> None:
    """Compile whatever is missing; if `portable`, for other processors of this family too."""
    if writable_folder() is None:
        raise RequestError("no folder for the compiled solvers is writable: set NUMBA_CACHE_DIR")
    count = workers or min(os.cpu_count() or 1, _MOST_WORKERS)
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    if portable:
        environment |= portable_environment()
    with ExitStack() as stack:
        processes = []
        for share in range(count):
            command = [sys.executable, "-P", "-c", _SCRIPT, str(share), str(count)]
            processes.append(stack.enter_context(subprocess.Popen(command, env=environment)))
            stack.callback(processes[-1].kill)
        for process in processes:
            if process.wait():
                raise RequestError(f"compiling the solvers failed with status {process.returncode}")
