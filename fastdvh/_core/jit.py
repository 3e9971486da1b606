"""The two kinds of kernel. Loading Numba takes longer than a tiny job, so that is put off."""

import sys
from collections.abc import Callable
from functools import cached_property
from time import perf_counter
from typing import Any, TypeVar, cast

import numpy as np

from fastdvh._core.phases import first_use

Function = TypeVar("Function", bound=Callable[..., Any])

_FEW_ENTRIES = 2000  # in all the arrays of a call
_LOADING_SECONDS = 0.3  # about what Numba and its first kernel take


class _Kernel:
    """Until Numba is loaded, small calls run as Python, for as long as loading it would take.

    Both give the same bits. A call with singles is always compiled: NumPy keeps a single times
    a Python float as a single, where Numba makes it a double.
    """

    interpreted_seconds = 0.0  # of all kernels

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        if (
            "numba" in sys.modules
            or _Kernel.interpreted_seconds > _LOADING_SECONDS
            or _entries(arguments) > _FEW_ENTRIES
        ):
            return self.compiled(*arguments)
        began, before = perf_counter(), _Kernel.interpreted_seconds
        with np.errstate(all="ignore"):
            answer = self.function(*arguments)
        _Kernel.interpreted_seconds = before + perf_counter() - began
        return _as_python(answer)

    @cached_property
    def compiled(self) -> Any:
        with first_use.apart():
            from fastdvh._core.compiler import compiled

            return compiled(self.function)

    @property
    def _numba_type_(self) -> Any:
        """What Numba asks for when it compiles a kernel that calls this one."""
        return self.compiled._numba_type_


def _entries(argument: object) -> float:
    if isinstance(argument, tuple):
        return sum(map(_entries, argument))
    if isinstance(argument, np.ndarray | np.generic):
        return np.inf if argument.dtype == np.float32 else argument.size
    return 0


def _as_python(answer: object) -> object:
    """Numba returns Python's own numbers."""
    if isinstance(answer, tuple):
        return tuple(map(_as_python, answer))
    return answer.item() if isinstance(answer, np.generic) else answer


def kernel(function: Function) -> Function:
    """Compile with exact IEEE arithmetic. Anything that a proof depends on uses this."""
    return cast(Function, _Kernel(function))


def fast_kernel(function: Function) -> Function:
    """Compile with sums that may be reordered, so that they vectorise. For heuristics only."""
    from fastdvh._core.compiler import compiled

    return cast(Function, compiled(function, fastmath={"reassoc", "contract", "arcp", "nsz"}))


def always_compile() -> None:
    """Run no more kernels as Python, as before anything is timed."""
    _Kernel.interpreted_seconds = np.inf


def awaits_compiling(function: Any) -> bool:
    """Whether a `kernel` has a cache for other processes to load, and that is still empty."""
    dispatcher = function.compiled
    try:
        return not dispatcher._cache._cache_file._load_index() and not dispatcher.signatures
    except (AttributeError, OSError):  # Numba has no public way to ask.
        return False
