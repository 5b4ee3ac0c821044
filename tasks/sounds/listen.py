"""From a course to its sound."""

from collections.abc import Callable, Iterator

import numpy as np

from doaflow.storage.export.to_sound import Sound
from doaflow.storage.files.times import SECOND, format_time
from doaflow.tasks.sounds.beam import samples_along
from doaflow.tasks.sounds.course import Course


def sound_along(
    course: Course,
    description: str,
    speed_up: float = 1.0,
    report: Callable[[float, float], None] = lambda done, total: None,
) -> Sound:
    """From the start of its first block to the end of its last. It is read as it is used."""
    info, start, stop = course.tape.info, int(course.start[0]), int(course.stop[-1])
    is_complex = course.tape.dtype.kind == "c"

    def pieces() -> Iterator[np.ndarray]:
        done = 0
        for piece in samples_along(course, start, stop):
            done += len(piece)
            report(done, stop - start)
            yield piece

    began = None
    if info.start_ns is not None and (info.sample_rate or not start):
        began = format_time(info.start_ns + round(start * SECOND / (info.sample_rate or 1)))
    words = [description, *([f"from {began}"] if began else [])]
    words += [f"sped up {speed_up:g} times"] if speed_up != 1 else []
    return Sound(
        pieces(),
        is_complex,
        info.sample_rate * speed_up if info.sample_rate else None,
        info.clip_level or 1.0,
        ", ".join(words),
        began,
        info.center_frequency if is_complex else None,
    )


def doubts_about(course: Course) -> Iterator[str]:
    if n_blind := int(np.isnan(course.aim[:, 0]).sum()):
        yield f"the heading is not known in {n_blind:,} of its blocks, which are silent"
