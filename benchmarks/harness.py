"""What the benchmarks share. Import it before NumPy: it holds BLAS to one thread."""

import os
import time
from collections.abc import Callable, Iterable, Sequence

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def side_by_side(*works: Callable[[], object], rounds: int = 7) -> list[float]:
    """Each one's mean processor time. They take turns, since a shared machine's pace drifts."""
    times = [[cpu_seconds(work) for work in works] for _ in range(rounds)]
    return [sum(each) / rounds for each in zip(*times, strict=True)]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, row by row as the rows are measured."""
    print("| " + " | ".join(header) + " |")
    print("|" + " --- |" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
