"""How every kernel is compiled.

Kernels allocate nothing: Python checks the input and hands them plain arrays. That lets them
do without Numba's reference counting, which makes them quicker to compile and to call.
"""

import re
import zlib
from collections.abc import Callable
from functools import cache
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


_IMPORT = re.compile(rb"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _source(path: Path) -> tuple[int, list[Path]]:
    """The checksum of a file, and the files of this package that it imports."""
    text, candidates = path.read_bytes(), []
    for dots, module, names in _IMPORT.findall(text):
        base = path.parents[len(dots) - 1].joinpath(*module.decode().split("."))
        candidates += [base.with_suffix(".py"), base / "__init__.py"]
        candidates += [base / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
    return zlib.crc32(text), [each for each in candidates if each.is_file()]


@cache
def _digest(file: str) -> str:
    """Numba renews a cached kernel when its own file changes, but not when the code that it
    inlines does. So the name of its cache depends on every file that its own imports."""
    paths = [Path(file)]
    for path in paths:
        paths += [each for each in dict.fromkeys(_source(path)[1]) if each not in paths]
    return f"{zlib.crc32(repr([_source(path)[0] for path in paths]).encode()):08x}"


def _cached(function: Function, options: dict[str, Any]) -> Function:
    function.__qualname__ += f"_{_digest(function.__code__.co_filename)}"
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
