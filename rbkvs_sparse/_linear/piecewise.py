"""Matrices that are worked on a piece at a time, and never as one array unless they must be."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .._kernels.compile import Array
from .._kernels.lazy import cached_property
from .._kernels.rows import Rows
from .._kernels.vectors import norm
from .map import LinearMap, Sum, Update
from .matrix import Matrix, index_type
from .measures import Measures
from .team import moved, places

# Entries in a block of a `Widened` matrix. Fewer take more calls, and more fall out of the cache.
WIDENED_ENTRIES = 2**16


class Piecewise(LinearMap):
    """Each operation takes one trip through the `pieces`."""

    def times(self, x: Array) -> Array:
        out = np.empty((self.shape[0], *x.shape[1:]), x.dtype)
        for piece, place in self.pieces():
            out[place] = piece.times(x)
        return out

    def adjoint_times(self, y: Array) -> Array:
        out = np.zeros((self.shape[1], *y.shape[1:]), y.dtype)
        for piece, place in self.pieces():
            piece.add_adjoint_times(y[place], out)
        return out

    def residual(self, b: Array, x: Array) -> Array:
        out = np.empty_like(b)
        for piece, place in self.pieces():
            out[place] = piece.residual(b[place], x)
        return out

    def update(self, updates: list[Update]) -> None:
        for piece, place in self.pieces():
            piece.update([each.at(place) for each in updates])

    def column_squares(self, weights: Array) -> Array:
        squares = np.zeros(self.shape[1])
        for block, place in self.row_blocks():
            squares += block.column_squares(weights[place])
        return squares

    @cached_property
    def measures(self) -> Measures:
        return measure(self)

    def measure_columns(self) -> tuple[Array, Array]:
        return self.measures.columns, self.measures.lightest

    def row_squares(self) -> Array:
        return self.measures.rows

    @cached_property
    def frobenius(self) -> float:  # type: ignore[override]
        if (size := self.measures.frobenius) is not None:
            return size
        return norm(np.array([norm(block.rows[2]) for block, _ in self.row_blocks()], float))


class Deferred(Piecewise, Matrix):
    """A matrix in memory whose arrays are not those that the kernels read.

    Products and sums take it in pieces. Only what needs all the `rows` at once, such as a sweep or
    a QR factor, pays for a copy.
    """

    is_joined = False

    @cached_property
    def rows(self) -> Rows:  # type: ignore[override]
        return self.joined().rows

    def joined(self) -> Matrix:
        """A copy in one piece."""
        blocks = (block for block, _ in self.row_blocks())
        whole = _join(blocks, self.shape, self.dtype, None if self.is_dense else self.nnz)
        return self._with(whole.rows)

    @cached_property
    def row_norms2(self) -> Array:
        return self.row_squares()

    @property
    def nbytes(self) -> int:
        """Of the copy, if one has been made."""
        return super().nbytes if "rows" in vars(self) else 0

    def add_adjoint_times(self, y: Array, out: Array) -> None:
        LinearMap.add_adjoint_times(self, y, out)


class Stack(Piecewise):
    """Maps with as many columns, one above another."""

    def __init__(self, layers: list[LinearMap]) -> None:
        self.layers, self._places = layers, places(A.shape[0] for A in layers)
        self.shape = self._places[-1].stop, layers[0].shape[1]
        self.dtype = np.result_type(*(A.dtype for A in layers))
        self.eps = max(A.eps for A in layers)
        self.entry_eps = max(A.entry_eps for A in layers)
        self.has_entries = all(A.has_entries for A in layers)
        self.is_streamed = any(A.is_streamed for A in layers)
        self.most_threads = min(A.most_threads for A in layers)
        self.cost = sum(A.cost for A in layers)
        # Zeros are filled in where that would at most double the entries.
        self.nnz, size = sum(A.nnz for A in layers), math.prod(self.shape)
        self.is_dense = size <= 2 * sum(A.nnz for A in layers if A.is_dense)
        self.nnz = size if self.is_dense else self.nnz

    def pieces(self) -> Iterator[tuple[LinearMap, slice]]:
        for A, place in zip(self.layers, self._places, strict=True):
            for piece, own in A.pieces():
                yield piece, moved(own, place.start)

    def row_blocks(self) -> Iterator[tuple[Matrix, slice]]:
        for A, place in zip(self.layers, self._places, strict=True):
            for block, own in A.row_blocks():
                yield block.as_type(self.dtype), moved(own, place.start)

    def accumulate(
        self,
        zero: Callable[[], Sum],
        include: Callable[[Sum, Matrix, int], Sum],
        add: Callable[[Sum, Sum], Sum],
    ) -> Sum:
        """The first layer, which may be elsewhere, makes its own sum, and the others add to it."""
        dtype = self.dtype
        total = self.layers[0].accumulate(
            zero, lambda total, block, first: include(total, block.as_type(dtype), first), add
        )
        for A, place in zip(self.layers[1:], self._places[1:], strict=True):
            for block, own in A.row_blocks():
                total = include(total, block.as_type(dtype), place.start + own.start)
        return total

    @cached_property
    def frobenius(self) -> float:  # type: ignore[override]
        return math.hypot(*(A.frobenius for A in self.layers))

    @cached_property
    def least_norm(self) -> float:
        # An operator's Frobenius norm is an estimate, and bounds nothing.
        return super().least_norm if self.has_entries else max(A.least_norm for A in self.layers)

    def measure_columns(self) -> tuple[Array, Array]:
        squares, lightest = zip(*(A.measure_columns() for A in self.layers), strict=True)
        least = [np.where(a > 0, b, np.inf) for a, b in zip(squares, lightest, strict=True)]
        return np.sum(squares, axis=0), np.min(least, axis=0)

    def row_squares(self) -> Array:
        return np.concatenate([A.row_squares() for A in self.layers])

    def column_squares(self, weights: Array) -> Array:
        pairs = zip(self.layers, self._places, strict=True)
        return np.sum([A.column_squares(weights[place]) for A, place in pairs], axis=0)

    @property
    def extraction_products(self) -> int:
        return max(A.extraction_products for A in self.layers)

    def stored(self, products: float = math.inf) -> LinearMap:
        return self if self.has_entries else stack([A.stored(products) for A in self.layers])

    def between(self, low: float, high: float) -> LinearMap:
        ends = np.cumsum([0.0, *(A.cost + 1 for A in self.layers)])
        layers = []
        for A, (start, stop) in zip(self.layers, itertools.pairwise(ends / ends[-1]), strict=True):
            own = np.clip((np.array([low, high]) - start) / (stop - start), 0.0, 1.0).tolist()
            if own[0] < own[1]:
                layers.append(A if own == [0.0, 1.0] else A.between(*own))
        return layers[0] if len(layers) == 1 else stack(layers)

    def scaled(
        self, rows: Array | None = None, columns: Array | None = None, exponent: int = 0
    ) -> LinearMap:
        pairs = zip(self.layers, self._places, strict=True)
        return stack(
            [A.scaled(None if rows is None else rows[at], columns, exponent) for A, at in pairs]
        )

    def with_rows(self, diagonal: Array) -> LinearMap:
        return stack([*self.layers, Matrix.from_diagonal(diagonal, self.dtype)])

    def keep_rows(self, count: int) -> LinearMap:
        pairs = zip(self.layers, self._places, strict=True)
        return stack(
            [A if at.stop <= count else A.keep_rows(max(count - at.start, 0)) for A, at in pairs]
        )


class HeldStack(Stack, Deferred):  # type: ignore[misc]
    """A stack that is all in memory."""


class Widened(Deferred):
    """``[A, value·I]``, where the rows of `A` begin at `first` in an identity of order `count`."""

    is_dense = False

    def __init__(self, A: Matrix, value: float, first: int, count: int) -> None:
        self._A, self._value, self._first, self._count = A, value, first, count
        m, n = A.shape
        self.shape, self.nnz, self._own = (m, n + count), A.nnz + m, slice(n + first, n + first + m)
        self.dtype, self.entry_eps, self.cost = A.dtype, A.entry_eps, A.cost
        self.frobenius = math.hypot(A.frobenius, value * math.sqrt(m))

    def row_blocks(self) -> Iterator[tuple[Matrix, slice]]:
        A = self._A
        step = max(WIDENED_ENTRIES // max(A.shape[1], 1), 1)
        for start in range(0, A.shape[0], step):
            place = slice(start, min(start + step, A.shape[0]))
            block = A.take_rows(place.start, place.stop).as_sparse()
            yield block.with_columns(self._value, self._first + start, self._count), place

    def times(self, x: Array) -> Array:
        return self._A.times(x[: self._A.shape[1]]) + self._value * x[self._own]

    def adjoint_times(self, y: Array) -> Array:
        out = np.zeros((self.shape[1], *y.shape[1:]), y.dtype)
        out[: self._A.shape[1]], out[self._own] = self._A.adjoint_times(y), self._value * y
        return out

    def residual(self, b: Array, x: Array) -> Array:
        return LinearMap.residual(self, b, x)

    def update(self, updates: list[Update]) -> None:
        LinearMap.update(self, updates)

    def row_squares(self) -> Array:
        return self._A.row_squares() + self._value**2

    def between(self, low: float, high: float) -> "Widened":
        start, stop = int(low * self.shape[0]), int(high * self.shape[0])
        rows = self._A.take_rows(start, stop)
        return Widened(rows, self._value, self._first + start, self._count)


def stack(layers: list[LinearMap]) -> LinearMap:
    return (HeldStack if all(A.whole is A for A in layers) else Stack)(layers)


def in_batches(A: LinearMap, nbytes: float) -> Iterator[Matrix]:
    """Its rows in order, with blocks joined until they pass this size."""
    batch: list[LinearMap] = []
    size = 0
    for block, place in A.row_blocks():
        batch.append(block)
        size += block.nbytes
        if size > nbytes or place.stop == A.shape[0]:
            yield HeldStack(batch).joined()
            batch, size = [], 0


def measure(A: LinearMap) -> Measures:
    measures = Measures.blank(*A.shape)
    for block, place in A.row_blocks():
        measures.include(block.rows, place)
    return measures


def _join(
    blocks: Iterable[Matrix], shape: tuple[int, int], dtype: np.dtype, nnz: int | None
) -> Matrix:
    """One matrix: sparse with `nnz` entries, or dense if that is None. The zeros of a dense block
    are among those."""
    m, n = shape
    first = end = 0
    if nnz is None:
        array = np.empty(shape, dtype)
        for block in blocks:
            array[first : (first := first + block.shape[0])] = block.as_array()
        return Matrix.from_dense(array)
    index = index_type(nnz, m, n)
    indptr, indices, data = np.zeros(m + 1, index), np.empty(nnz, index), np.empty(nnz, dtype)
    for block in blocks:
        starts, columns, values = block.rows
        if columns is None:
            columns = np.tile(np.arange(n, dtype=index), block.shape[0])
        place = slice(first + 1, first + len(starts))
        indptr[place] = starts[1:]
        indptr[place] += index(end)
        indices[end : end + len(values)], data[end : end + len(values)] = columns, values
        first, end = first + block.shape[0], end + len(values)
    return Matrix((indptr, indices[:end], data[:end]), shape)
