"""The one way that kernels are compiled: cached, and without the GIL."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: object) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **options)(function))
    except RuntimeError:  # No folder is writable: compile in each process instead.
        return cast(Function, numba.njit(nogil=True, **options)(function))


def kernel(function: Function) -> Function:
    """Compile with exact IEEE arithmetic. Anything that a proof depends on uses this."""
    return _compile(function, error_model="numpy")


def fast_kernel(function: Function) -> Function:
    """Compile with sums that may be reordered, so that they vectorise. For heuristics only."""
    return _compile(function, error_model="numpy", fastmath={"reassoc", "contract", "arcp", "nsz"})
