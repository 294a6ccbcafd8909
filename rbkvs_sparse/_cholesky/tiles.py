"""The product at the heart of the factorization, a tile of vector registers at a time.

The BLAS is not used for it. These products are many and small, and a threaded BLAS on a busy
machine waits milliseconds for its threads in each one. Nor can it scatter its result.

A *strip* is `STRIP` consecutive doubles, real numbers or the parts of complex ones. Strips are read
and written whole, so an array must go on for `STRIP` entries beyond the last that is used.
"""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import int64, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic

from .._kernels.compile import Array
from .._kernels.lanes import get, put
from .._kernels.loops import keep_loops_plain, prefetch, subroutine

# A tile of sums is `ACROSS` strips: eight registers, enough to hide the latency of an addition.
STRIP, ACROSS = 16 if "+avx512f" in codegen.get_host_cpu_features() else 8, 4
# The most columns in one product. More would fall out of the cache; fewer, scatter more often.
PANEL = 128

_STRIP = ir.VectorType(ir.DoubleType(), STRIP)
_LANE = ir.IntType(32)
_FUSED = ("contract",)


def workspace(height: int, dtype: np.dtype) -> tuple[Array, Array]:
    """The identity as `places`, and the scratch, for products with at most this many rows."""
    side = min(height, PANEL) + 2 * STRIP
    return np.arange(height, dtype=np.uint32), np.empty(side * side, dtype)


def _doubles(context: Any, builder: Any, array: Any, value: Any, offset: Any) -> Any:
    """The address of ``array[offset]``, where a strip is about to be accessed."""
    struct = context.make_array(array)(context, builder, value)
    if context.enable_boundscheck:
        last = builder.add(offset, offset.type(STRIP // _parts(array) - 1))
        cgutils.do_boundscheck(context, builder, last, struct.nitems, 0)
    return builder.bitcast(builder.gep(struct.data, [offset]), ir.DoubleType().as_pointer())


def _parts(array: Any) -> int:
    return 2 if isinstance(array.dtype, types.Complex) else 1


def _load(builder: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, _STRIP.as_pointer()), align=8)


def _store(builder: Any, strip: Any, address: Any) -> None:
    builder.store(strip, builder.bitcast(address, _STRIP.as_pointer()), align=8)


def _lanes(values: Any) -> Any:
    return ir.Constant(ir.VectorType(_LANE, STRIP), list(values))


def _spread(builder: Any, number: Any) -> Any:
    blank = ir.Constant(ir.VectorType(number.type, STRIP), None)
    first = builder.insert_element(blank, number, _LANE(0))
    return builder.shuffle_vector(first, blank, _lanes([0] * STRIP))


def _first(builder: Any, strip: Any, count: Any, parts: int, otherwise: float) -> Any:
    """The first `count` entries of a strip, and a constant in the place of the others.

    Masking an operand lets the result be stored whole. A masked store is very slow on AMD chips.
    """
    entries = _lanes(lane // parts for lane in range(STRIP))
    wanted = builder.icmp_signed("<", entries, _spread(builder, builder.trunc(count, _LANE)))
    return builder.select(wanted, strip, ir.Constant(_STRIP, [otherwise] * STRIP))


@intrinsic
def tile_shape(_: Any, L: Any) -> Any:
    """The rows and columns of a tile, in entries of `L`."""
    shape = types.UniTuple(types.int64, 2)
    sizes = STRIP // _parts(L), ACROSS // _parts(L)
    return shape(L), lambda context, builder, *_: context.get_constant_generic(
        builder, shape, sizes
    )


@intrinsic
def _copy_strip(_: Any, scratch: Any, start: Any, L: Any, source: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        strip = _load(builder, _doubles(context, builder, L, args[2], args[3]))
        _store(builder, strip, _doubles(context, builder, scratch, args[0], args[1]))

    return types.void(scratch, int64, L, int64), emit


@intrinsic
def _multiply_tile(_: Any, scratch: Any, a: Any, b: Any, depth: Any, tile: Any) -> Any:
    """From `tile`, store by columns ``a @ bᴴ``, of which each has `depth` columns a strip apart."""
    down = STRIP // _parts(scratch)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def at(start: Any, offset: Any) -> Any:
            return _doubles(context, builder, scratch, args[0], builder.add(start, offset))

        _, a, b, depth, tile = args
        totals = [cgutils.alloca_once(builder, _STRIP) for _ in range(ACROSS)]
        for total in totals:
            builder.store(ir.Constant(_STRIP, None), total)
        with cgutils.for_range(builder, depth) as loop:
            step = builder.mul(loop.index, a.type(down))
            strip, across = _load(builder, at(a, step)), at(b, step)
            for j, total in enumerate(totals):
                factor = _spread(builder, builder.load(builder.gep(across, [_LANE(j)])))
                term = builder.fmul(strip, factor, flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
        sums = [builder.load(total) for total in totals]
        if _parts(scratch) == 2:  # z conj(x + i y) = z x + (-i) z y
            picks = _lanes(STRIP + lane - 1 if lane % 2 else lane + 1 for lane in range(STRIP))
            sums = [
                builder.fadd(zx, builder.shuffle_vector(zy, builder.fneg(zy), picks))
                for zx, zy in zip(sums[::2], sums[1::2], strict=True)
            ]
        for j, column in enumerate(sums):
            _store(builder, column, at(tile, a.type(j * down)))

    return types.void(scratch, int64, int64, int64, int64), emit


@intrinsic
def _subtract_strip(_: Any, L: Any, start: Any, count: Any, tile: Any, source: Any) -> Any:
    """``L[start:start + count] -= tile[source:source + count]``, within one strip."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        strip = _load(builder, _doubles(context, builder, tile, args[3], args[4]))
        address = _doubles(context, builder, L, args[0], args[1])
        terms = _first(builder, strip, args[2], _parts(L), 0.0)
        _store(builder, builder.fsub(_load(builder, address), terms), address)

    return types.void(L, int64, int64, tile, int64), emit


@intrinsic
def _scatter_tile(
    _: Any, L: Any, target: Any, stride: Any, places: Any, corner: Any, scratch: Any, tile: Any
) -> Any:
    """Subtract a tile of full width. `corner` is its first row and column among the places, and
    its number of rows. Each row's place is read once for all the columns."""
    down, across = STRIP // _parts(L), ACROSS // _parts(L)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def at(argument: int, *offsets: Any) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, args[argument])
            offset = reduce(builder.add, offsets)
            if context.enable_boundscheck:
                cgutils.do_boundscheck(context, builder, offset, array.nitems, 0)
            return builder.gep(array.data, [offset])

        def place(*offsets: Any) -> Any:
            return builder.zext(builder.load(at(3, *offsets)), stride.type)

        _, target, stride, _, corner, _, tile = args
        top, left, count = cgutils.unpack_tuple(builder, corner)
        number = ir.VectorType(ir.DoubleType(), _parts(L)).as_pointer()
        columns = [builder.mul(place(left, left.type(j)), stride) for j in range(across)]
        with cgutils.for_range(builder, count) as loop:
            row = place(top, loop.index)
            for j, column in enumerate(columns):
                entry = builder.bitcast(at(0, target, column, row), number)
                term = builder.bitcast(at(5, tile, tile.type(j * down), loop.index), number)
                old, new = (builder.load(each, align=8) for each in (entry, term))
                builder.store(builder.fsub(old, new), entry, align=8)

    return types.void(L, int64, int64, places, types.UniTuple(int64, 3), scratch, int64), emit


@intrinsic
def scale_strip(_: Any, L: Any, start: Any, count: Any, factor: Any) -> Any:
    """``L[start:start + count] *= factor``, as far as one strip goes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _doubles(context, builder, L, args[0], args[1])
        factors = _first(builder, _spread(builder, args[3]), args[2], _parts(L), 1.0)
        _store(builder, builder.fmul(_load(builder, address), factors), address)

    return types.void(L, int64, int64, types.float64), emit


@subroutine
def subtract_product(
    L: Array,
    source: int,
    stride: int,
    shape: tuple[int, int, int],
    target: int,
    target_stride: int,
    places: Array,
    scratch: Array,
) -> None:
    """``T[places[i], places[j]] -= (S Sᴴ)[i, j]`` for ``j < width`` and ``j <= i < height``.

    `shape` is ``(height, width, depth)``. ``S`` has `depth` columns; it begins at ``L[source]``
    and ``T`` at ``L[target]``. The places increase. Entries above the diagonal may change too.
    """
    keep_loops_plain()
    (height, width, depth), (down, across) = shape, tile_shape(L)
    # A strip that straddled cache lines would take twice as long to load.
    tile = -(int64(scratch.ctypes.data) // scratch.itemsize) % down
    packed = mine = tile + down * across
    top = 0
    while top < height:
        count, first = min(down, height - top), int64(get(places, top))
        gapless = get(places, top + count - 1) - first == count - 1
        for t in range(depth):
            _copy_strip(scratch, mine + t * down, L, source + top + t * stride)
            prefetch(L, source + top + t * stride + 3 * down - 1)
        left, right = 0, min(width, top + count)
        while left < right:
            theirs = packed + (left - left % down) * depth + left % down
            _multiply_tile(scratch, mine, theirs, depth, tile)
            if not gapless and left + across <= right:
                _scatter_tile(L, target, target_stride, places, (top, left, count), scratch, tile)
                left += across
                continue
            for j in range(min(across, right - left)):
                column = target + get(places, left + j) * target_stride
                prefetch(L, column + first + 2 * down - 1)
                if gapless:
                    _subtract_strip(L, column + first, count, scratch, tile + j * down)
                    continue
                for i in range(count):
                    entry = column + get(places, top + i)
                    put(L, entry, get(L, entry) - get(scratch, tile + j * down + i))
            left += across
        if top < width:  # The first `width` rows stay packed, to be the second factor.
            mine += depth * down
        top += down
