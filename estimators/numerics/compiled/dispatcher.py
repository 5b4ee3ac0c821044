"""The kernel: a Numba function whose machine code comes from our own store."""

import pickle
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from numba.core import config, serialize, sigutils, types
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from . import background, interpreter, notices, store
from .identity import identify

Function = TypeVar("Function", bound=Callable[..., Any])
Signature = tuple[types.Type, ...]

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}
_SECONDS_BETWEEN_LOOKS = 1.0  # on disk, by a kernel that is being interpreted


def kernel(function: Function) -> Function:
    """Compile `function` when it is first needed, and keep the machine code on disk."""
    if config.DISABLE_JIT:
        return function
    return cast(Function, Kernel(function, targetoptions=dict(_OPTIONS)))


class Kernel(CPUDispatcher):
    """Numba calls these methods only for argument types that this process has not yet met."""

    _next_look = 0.0

    def get_call_template(self, args: Signature, kws: dict[str, types.Type]) -> Any:
        # Numba would compile a version of its own for each constant that a caller passes.
        plain = {name: types.unliteral(kind) for name, kind in kws.items()}
        return super().get_call_template(tuple(map(types.unliteral, args)), plain)

    def compile(self, sig: Any) -> Callable[..., Any]:
        signature = tuple(sigutils.normalize_signature(sig)[0])
        with global_compiler_lock:
            if not self._load(signature):
                self._compile_once(signature)
            return self.overloads[signature].entry_point

    def _compile_for_args(self, *args: Any) -> Callable[..., Any]:
        """Return what Numba is to call with `args`."""
        if interpreter.is_allowed() and not self.py_func.__defaults__:
            signature = tuple(map(self.typeof_pyval, args))
            if self._is_missing(signature):
                return partial(self._interpret, signature)
        return super()._compile_for_args(*args)

    def _is_missing(self, signature: Signature) -> bool:
        if time.monotonic() < self._next_look:
            return True
        if self._load(signature):
            return False
        self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        return True

    def _interpret(self, signature: Signature, *args: Any) -> Any:
        notices.say_once(notices.INTERPRETING)
        background.request(self.py_func, signature)
        try:
            return interpreter.run(self.py_func, args)
        except interpreter.NeedsCompiler:
            pass  # leave the handler, so that an error of the kernel's is not chained to this
        return self.compile(signature)(*args)

    def _load(self, signature: Signature) -> bool:
        if signature in self.overloads:
            return True
        payload = store.read(identify(self, signature))
        if payload is None:
            return False
        with global_compiler_lock:
            if signature not in self.overloads:
                context = self.targetctx
                context.refresh()
                result = CompileResult._rebuild(context, *pickle.loads(payload))
                context.insert_user_function(result.entry_point, result.fndesc, [result.library])
                self.add_overload(result)
        return True

    def _compile_once(self, signature: Signature) -> None:
        """Of the processes that need the same code at once, one compiles and the others load."""
        identity = identify(self, signature)
        keeps = store.writable_folder() is not None
        notices.say_once(notices.COMPILING if keeps else notices.COMPILING_IN_VAIN)
        with store.claim(identity):
            if self._load(signature):
                return
            super().compile(signature)
            result = self.overloads[signature]
            if result.library.has_dynamic_globals:
                raise TypeError(f"{identity.kernel} holds an address: pass large arrays to it")
            store.write(identity, serialize.dumps(result._reduce()))
