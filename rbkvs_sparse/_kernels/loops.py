"""Two ways to compile a loop: as written, or for vector instructions."""

from typing import Any, cast

import numba
from numba import types
from numba.extending import intrinsic

from .compile import OPTIONS, REORDERED, Function

_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def _optimise_for_size(context: Any, builder: Any, signature: Any, args: Any) -> None:
    builder.function.attributes.add("optsize")
    builder.function.attributes.add("noimplicitfloat")


@intrinsic
def keep_loops_plain(_: Any) -> Any:
    """Stop LLVM from unrolling and vectorising the loops of the calling function.

    On short loops over scattered data both make the code slower, and much slower to compile.
    """
    return types.void(), _optimise_for_size


@intrinsic
def keep_panel_loops_plain(_: Any, x: Any) -> Any:
    """The same if `x` is a panel, whose rows fill the vector registers already."""
    return types.void(x), _optimise_for_size if x.ndim == 2 else lambda *_: None


def subroutine(function: Function) -> Function:
    """Compile a function that kernels call, and that is too large to inline."""
    return cast(Function, numba.njit(**_INTERNAL, **OPTIONS)(function))


def vector_subroutine(function: Function) -> Function:
    """Compile loops over contiguous data that kernels call. Their sums may be reordered."""
    return cast(Function, numba.njit(**_INTERNAL, **REORDERED)(function))
