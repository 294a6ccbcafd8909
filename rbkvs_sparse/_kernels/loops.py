"""Two ways to compile a loop, as written or for vector instructions, and three instructions."""

from typing import Any, cast

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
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


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    """The number of bits that are set in a 64-bit word."""
    return types.int64(types.uint64), lambda context, builder, _, args: builder.ctpop(args[0])


@intrinsic
def prefetch(_: Any, x: Any, j: Any) -> Any:
    """Start to load ``x[j]`` of a contiguous vector. An index out of range does no harm."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        entry = builder.gep(context.make_array(x)(context, builder, args[0]).data, [args[1]])
        address, flag = builder.bitcast(entry, cgutils.voidptr_t), cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # Read, keep near, data.

    return types.void(x, types.int64), emit


@intrinsic
def clear(_: Any, x: Any, start: Any, count: Any) -> Any:
    """``x[start:start + count] = 0`` of a contiguous vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array = context.make_array(x)(context, builder, args[0])
        if context.enable_boundscheck:
            last = builder.sub(builder.add(args[1], args[2]), args[2].type(1))
            cgutils.do_boundscheck(context, builder, last, array.nitems, 0)
        nbytes = builder.mul(args[2], array.itemsize)
        cgutils.memset(builder, builder.gep(array.data, [args[1]]), nbytes, 0)

    return types.void(x, types.int64, types.int64), emit


def subroutine(function: Function) -> Function:
    """Compile a function that kernels call, and that is too large to inline."""
    return cast(Function, numba.njit(**_INTERNAL, **OPTIONS)(function))


def vector_subroutine(function: Function) -> Function:
    """Compile loops over contiguous data that kernels call. Their sums may be reordered."""
    return cast(Function, numba.njit(**_INTERNAL, **REORDERED)(function))
