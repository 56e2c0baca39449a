"""The disk cache of compiled kernels.

numba keys a kernel on its own file, but compiles the helpers and constants of other files into it. So we key it on
all that it reaches, and an edit or a `git pull` recompiles exactly the kernels that it affects.
"""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.extending import is_jitted


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any], options: str) -> None:
        super().__init__(function)
        self._options = options

    def load_overload(self, signature: object, context: object) -> object:
        # Not before the first call: a helper may be defined below its caller.
        function, key = self._py_func, _fingerprint(self._py_func, self._options)
        name = f"{function.__name__.strip('<>')}-{key}.{sys.implementation.cache_tag}"
        self._cache_file = IndexDataCacheFile(os.environ.get("NUMBA_CACHE_DIR") or self.cache_path, name, key)
        # numba would first import its whole compiler, for a fifth of a second. Compiled code needs only the runtime.
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except ModuleNotFoundError:  # The entry names a type whose module has moved.
            self.flush()
            return None


def _fingerprint(function: Callable[..., Any], options: str) -> str:
    return hashlib.sha256("\n".join((options, *_describe(function, set()))).encode()).hexdigest()[:16]


def _describe(function: Callable[..., Any], visited: set[object]) -> Iterator[str]:
    if function in visited:
        return
    visited.add(function)
    yield f"{function.__module__}.{function.__qualname__}{function.__defaults__}"
    codes = list(_nested(function.__code__))
    for code in codes:
        constants = [value for value in code.co_consts if not isinstance(value, CodeType)]
        yield f"{code.co_code.hex()}{code.co_names}{constants}"
    names = [name for code in codes for name in code.co_names]
    modules = [value for name in names if isinstance(value := function.__globals__.get(name), ModuleType)]
    for scope in (function.__globals__, *(vars(module) for module in modules if module is not np)):
        for value in (scope[name] for name in names if name in scope):
            if is_jitted(value):
                yield from _describe(value.py_func, visited)
            elif isinstance(value, np.ndarray):
                yield f"{value.dtype}{value.tolist()}"
            elif isinstance(value, type):
                yield f"{value.__module__}.{value.__name__}{getattr(value, '_fields', ())}"
            elif isinstance(value, int | float | str | tuple | slice | np.generic):
                yield repr(value)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for value in code.co_consts:
        if isinstance(value, CodeType):
            yield from _nested(value)
