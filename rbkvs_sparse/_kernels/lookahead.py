"""Asking early for the memory that a sweep is about to need.

A sweep does not take its rows in order, so the processor cannot guess which parts of ``x`` come
next, and on a large matrix much of the time would go to waiting for them.
"""

from typing import Any

from llvmlite import ir
from numba import int64, types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from .compile import Array, inline
from .lanes import get
from .rows import Rows, add_entry, row_add

# Rows of notice: enough to cover a trip to memory, and too few for the lines to be evicted.
NOTICE = 64
# Vectors with fewer entries between them stay in the cache, and asking would only cost time.
CACHED_ENTRIES = 2**16
# The indices are read for the notice itself, so they are asked for this many entries sooner.
INDEX_LEAD = 512
# A matrix of more entries than the first is asked for the second many entries ahead of the sweep.
CACHED_NONZEROS, STREAM_LEAD = 2**19, 1024


@intrinsic
def prefetch(_: Any, x: Any, j: Any) -> Any:
    """Start to load ``x[j]``. It is only a hint, so `j` may be out of range."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        array = context.make_array(x)(context, builder, args[0])
        stride = builder.extract_value(array.strides, 0)
        offset = builder.mul(context.cast(builder, args[1], j, types.intp), stride)
        address = builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])
        flag = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, flag(0), flag(3), flag(1)])  # To read, to keep, data.

    return types.void(x, j), emit


@inline
def stream_lead(rows: Rows, reverse: bool) -> int:
    """The `lead` for `add_and_stream`."""
    if len(rows[2]) < CACHED_NONZEROS:
        return 0
    return -STREAM_LEAD if reverse else STREAM_LEAD


@inline
def add_and_stream(rows: Rows, i: int, factor: Any, x: Array, lead: int) -> None:
    """`row_add`, which meanwhile asks for the part of the matrix `lead` entries away.

    The row was just read, so the memory would stand idle. In reverse, each row is still read
    forwards, and the processor sees no pattern to follow.
    """
    _add_and_stream(rows, rows[1], i, factor, x, lead)


@inline
def _add_and_stream(
    rows: Rows, indices: Array | None, i: int, factor: Any, x: Array, lead: int
) -> None:
    if indices is None:
        row_add(rows, i, factor, x)
        return
    indptr, _, data = rows
    p, end = uint64(get(indptr, i)), uint64(get(indptr, i + 1))
    while lead:
        prefetch(data, int64(p) + lead)
        prefetch(indices, int64(p) + lead)
        if p + uint64(8) > end:
            break
        for _ in range(8):
            add_entry(indices, data, p, factor, x)
            p += uint64(1)
    for q in range(p, end):
        add_entry(indices, data, q, factor, x)


@inline
def look_ahead(arrays: Any, row: int, reverse: bool, x: Array) -> int:
    """Ask for what the row `NOTICE` places later will touch, and return its position."""
    (indptr, indices, data), _, factors = arrays
    later = max(row - NOTICE, 0) if reverse else min(row + NOTICE, len(factors) - 1)
    prefetch(factors, later)
    start, end = int64(get(indptr, later)), int64(get(indptr, later + 1))
    prefetch(data, start)
    _ask_for_columns(indices, start, end, reverse, x)
    return later


@inline
def _ask_for_columns(indices: Array | None, start: int, end: int, reverse: bool, x: Array) -> None:
    """Three columns stand for the row: neighbours share cache lines, within it and among rows."""
    if indices is not None:
        prefetch(x, get(indices, start))
        prefetch(x, get(indices, (start + end) >> 1))
        prefetch(x, get(indices, end - 1))
        prefetch(indices, start - INDEX_LEAD if reverse else start + INDEX_LEAD)
