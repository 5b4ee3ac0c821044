"""The kernel: a Numba function whose machine code comes from our own store."""

import pickle
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.core import config, serialize, sigutils, types
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from . import notices, store
from .identity import identify
from .options import OPTIONS

Function = TypeVar("Function", bound=Callable[..., Any])
Signature = tuple[types.Type, ...]

# Looked up now, so that a Numba without them is known before any kernel is made.
_REBUILD, _REDUCE, _DUMPS = CompileResult._rebuild, CompileResult._reduce, serialize.dumps
_NORMALISE = sigutils.normalize_signature


def kernel(function: Function) -> Function:
    """Compile `function` when it is first needed, and keep the machine code on disk."""
    if config.DISABLE_JIT:
        return function
    return cast(Function, Kernel(function, targetoptions=OPTIONS | {"no_cfunc_wrapper": True}))


class Kernel(CPUDispatcher):
    """Numba calls these methods only for argument types that this process has not yet met."""

    def get_call_template(self, args: Signature, kws: dict[str, types.Type]) -> Any:
        # Numba would compile a version of its own for each constant that a caller passes.
        plain = {name: types.unliteral(kind) for name, kind in kws.items()}
        return super().get_call_template(tuple(map(types.unliteral, args)), plain)

    def compile(self, sig: Any) -> Callable[..., Any]:
        signature = tuple(_NORMALISE(sig)[0])
        with global_compiler_lock:
            if not self._load(signature):
                self._compile_once(signature)
            return self.overloads[signature].entry_point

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
                result = _REBUILD(context, *pickle.loads(payload))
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
            store.write(identity, _DUMPS(_REDUCE(result)))
