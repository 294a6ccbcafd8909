"""SciPy's BLAS from inside a kernel.

A routine reaches a kernel as an address among its arguments. An address compiled into the kernel
would differ in the next process, and so rule out the disk cache.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

PLAIN, ADJOINT = ord("N"), ord("C")


@cache
def gemm_address(dtype: np.dtype) -> int:
    name = "zgemm" if dtype.kind == "c" else "dgemm"
    return get_cython_function_address("scipy.linalg.cython_blas", name)


@intrinsic
def at(_: Any, array: Any, offset: Any) -> Any:
    """The address of ``array[offset]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)

    return types.voidptr(array, types.intp), emit


@intrinsic
def fortran(_: Any, address: Any, arguments: Any) -> Any:
    """Call a routine that takes a tuple of addresses, integers and reals, all by reference.

    Numba's platforms are little-endian, so a 64-bit integer also reads as a 32-bit one or as a
    letter. A real is followed by a zero, so it also reads as a complex number.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True):
            if kind != types.voidptr:
                wide = types.complex128 if isinstance(kind, types.Float) else types.int64
                value = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wide))
            pointers.append(builder.bitcast(value, cgutils.voidptr_t))
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(args[0], routine.as_pointer()), pointers)

    return types.void(types.intp, arguments), emit
