"""Two ways to compile a loop: as written, or for vector instructions."""

from typing import Any, cast

import numba
from numba import types
from numba.extending import intrinsic

from .._compile import REORDERED, Function


@intrinsic
def keep_loops_plain(_: Any) -> Any:
    """Stop LLVM from unrolling and vectorising the loops of the calling function.

    On short loops over scattered data both make the code slower, and much slower to compile.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noimplicitfloat")

    return types.void(), emit


def vector_subroutine(function: Function) -> Function:
    """Compile loops over contiguous data that kernels call. Their sums may be reordered."""
    jit = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **REORDERED)
    return cast(Function, jit(function))
