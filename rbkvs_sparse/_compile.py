"""How every kernel is compiled.

Kernels allocate nothing: Python checks the input and hands them plain arrays. That lets them
do without Numba's reference counting, which makes them quicker to compile and to call.
"""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-add is the only liberty taken by default: NaN and infinity keep their meaning.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
# Reordering a sum lets it use vector instructions. That pays on contiguous data only.
REORDERED: dict[str, Any] = OPTIONS | {"fastmath": {"contract", "reassoc"}}


def _source_digest() -> str:
    digest = 0
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest = zlib.crc32(path.read_bytes(), digest)
    return f"{digest:08x}"


# Numba renews a cached kernel when the kernel's own file changes, but not when the code that it
# inlines does. After an upgrade it would run a mixture of two versions.
_DIGEST = _source_digest()


def _cached(function: Function, options: dict[str, Any]) -> Function:
    function.__qualname__ += f"_{_DIGEST}"  # The name of its cache files.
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
