"""How every kernel is compiled.

Kernels allocate nothing: Python checks the input and hands them plain arrays. That lets them
do without Numba's reference counting, which makes them quicker to compile and to call.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken by default: NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
# Reordering a sum lets it use vector instructions. That pays on contiguous data only.
REORDERED: dict[str, Any] = OPTIONS | {"fastmath": {"contract", "reassoc"}}


def _cached(function: Function, options: dict[str, Any]) -> Function:
    jit = {"nogil": True, "no_cfunc_wrapper": True, **options}
    try:
        return cast(Function, numba.njit(cache=True, **jit)(function))
    except RuntimeError:  # No writable cache directory anywhere: compile in each process.
        return cast(Function, numba.njit(**jit)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: on first use, cached on disk, without the GIL."""
    return _cached(function, OPTIONS)


def vector_kernel(function: Function) -> Function:
    """Like `kernel`, for loops over contiguous data whose sums may be reordered."""
    return _cached(function, REORDERED)


def inline(function: Function) -> Function:
    """Compile a function that only kernels call."""
    jit = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
    return cast(Function, jit(function))
