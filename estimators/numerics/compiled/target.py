"""Which machines a piece of machine code is good for."""

import platform
import sys
import sysconfig
from functools import cache

import llvmlite
import numba
from llvmlite import binding
from numba.core import config
from numba.core.codegen import get_host_cpu_features

from .identity import digest

# What the level x86-64-v3 adds to every 64-bit processor, by LLVM's names.
_X86_V3 = (
    *("avx", "avx2", "bmi", "bmi2", "cx16", "f16c", "fma", "lzcnt", "movbe"),
    *("popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3", "xsave"),
)


@cache
def targets() -> tuple[str, ...]:
    """The target that this process compiles for, and then any other whose code it can run."""
    features = config.CPU_FEATURES
    own = _target(
        config.CPU_NAME or binding.get_host_cpu_name(),
        get_host_cpu_features() if features is None else features,
    )
    family = None if config.CPU_NAME else _processor_family()
    return (own, _target(family, "")) if family else (own,)


def portable_environment() -> dict[str, str]:
    """The variables that make a new process compile for other machines of this kind too."""
    family = None if config.CPU_NAME else _processor_family()
    return {"NUMBA_CPU_NAME": family, "NUMBA_CPU_FEATURES": ""} if family else {}


def _processor_family() -> str | None:
    if platform.machine() in ("arm64", "aarch64"):
        return "generic"
    features = get_host_cpu_features().split(",")
    return "x86-64-v3" if all(f"+{name}" in features for name in _X86_V3) else None


def _target(processor: str, features: str) -> str:
    python = sys.platform, platform.machine(), sysconfig.get_config_var("SOABI")
    compiler = numba.__version__, llvmlite.__version__, int(config.OPT), config.BOUNDSCHECK
    return digest((python, compiler, processor, features))
