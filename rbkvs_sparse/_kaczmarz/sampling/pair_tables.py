"""The paper's Algorithms 3 and 4: exact volume sampling of pairs from a sparse ``A Aᴴ``.

Row ``i`` pairs with a later row ``j`` with weight ``‖a_i‖² ‖a_j‖² sin²θ``. The sine is 1 unless
the rows overlap, so the later rows fall into *segments*: each overlapping row, and each gap
between two of them, whose weight is a difference of the tail sums ``ζ`` of the squared norms.

Three things differ from the printed algorithms. A segment is found by the cumulative weight at
its end (as printed, step 3 reaches only overlapping rows). Weights are summed, not subtracted
from a total, so that a pair of zero volume has exactly zero weight. And rows are sorted by
falling norm, so that differences of ``ζ`` do not cancel.
"""

import math

import numpy as np
from scipy import sparse

from ..._kernels.compile import Array, kernel
from ..._kernels.splitmix import uniform
from ..._linear.costs import INTERRUPT_WORK
from ..._linear.matrix import Matrix
from .alias import AliasTable, alias_table, draw_alias
from .base import Sampler, Stream
from .blocks import CANCELLATION
from .variates import first_above, new_counter
from .volumes import hadamard_ratios

# Peak bytes for each entry of the upper triangle of A Aᴴ, and the work of tabulating it.
ENTRY_BYTES, ENTRY_WORK = 80, 60
# A draw is two binary searches.
DRAW_WORK = 100


class PairTables(Sampler):
    name = "pair tables (Algorithms 3 and 4)"
    s = 2
    work = DRAW_WORK

    def __init__(self, matrix: Matrix) -> None:
        """Algorithm 3."""
        norms2 = matrix.row_norms2
        order = np.argsort(-norms2, kind="stable")[: np.count_nonzero(norms2)]
        norms2 = norms2[order]
        starts, partners, sines2 = _overlaps(matrix, order)
        minus_zeta = np.append(-np.cumsum(norms2[::-1])[::-1], 0.0)
        alpha = np.empty(2 * len(partners))
        _accumulate(starts, partners, sines2 * norms2[partners], minus_zeta, alpha)
        with np.errstate(divide="ignore", under="ignore"):
            logs = np.log(norms2) + np.log(alpha[2 * starts[1:] - 1])
            self._first = alias_table(np.exp(logs - logs.max()))
        self._tables = order, starts, partners, alpha, minus_zeta
        self.nbytes = sum(part.nbytes for part in (*self._first, *self._tables))

    @staticmethod
    def predict(matrix: Matrix) -> tuple[float, float]:
        """Bounds on the set-up's work and bytes, from the column counts alone."""
        (m, n), indices = matrix.shape, matrix.rows[1]
        if indices is None:
            products = m * m * n / 16  # BLAS does many for the price of one.
            entries = m * (m + 1) / 2
        else:
            counts = np.zeros(n)
            _count(indices, counts)
            products = float(np.einsum("i,i", counts, counts))
            entries = min(products, m * m) / 2 + m
        work = 2 * products + ENTRY_WORK * entries + 10 * matrix.nnz
        return work, ENTRY_BYTES * entries + 2 * matrix.nbytes

    def stream(self, rng: np.random.Generator) -> Stream:
        counter = new_counter(rng)

        def take(size: int) -> Array:
            blocks = np.empty((size, 2), np.intp)
            _fill(self._first, *self._tables, counter, blocks)
            return blocks

        return take


def _overlaps(matrix: Matrix, order: Array) -> tuple[Array, Array, Array]:
    """The squared sines of overlapping rows ``i <= j``, as CSR with the diagonal stored."""
    m = len(order)
    scales = 1 / np.sqrt(matrix.row_norms2[order])
    units = sparse.diags_array(scales) @ matrix.to_scipy()[order]
    adjoint = units.conj().T if matrix.is_dense else units.conj().T.tocsr()
    # In slabs, so that Ctrl-C is noticed and the lower triangle is never held whole.
    height = math.ceil(m / math.ceil(PairTables.predict(matrix)[0] / (10 * INTERRUPT_WORK)))
    slabs = [
        abs(sparse.triu(sparse.coo_array(units[top : top + height] @ adjoint), top, format="csr"))
        for top in range(0, m, height)
    ]
    cosines = sparse.vstack(slabs, format="csr")
    del slabs
    cosines.sort_indices()
    starts, partners = cosines.indptr.astype(np.intp), cosines.indices.astype(np.intp)
    with np.errstate(under="ignore"):
        sines2 = 1 - cosines.data**2
    sines2[starts[:-1]] = 1  # Keeps the diagonal from being recomputed.
    (doubtful,) = np.nonzero(sines2 < CANCELLATION)
    owners = np.searchsorted(starts, doubtful, side="right") - 1
    pairs = np.column_stack([order[owners], order[partners[doubtful]]])
    sines2[doubtful] = hadamard_ratios(matrix, pairs)
    sines2[starts[:-1]] = 0
    return starts, partners, sines2


@kernel
def _count(indices: Array, counts: Array) -> None:
    for j in indices:
        counts[j] += 1.0


@kernel
def _accumulate(
    starts: Array, partners: Array, weights: Array, minus_zeta: Array, alpha: Array
) -> None:
    """Segment ``2p`` is the row ``partners[p]``, and segment ``2p + 1`` the gap after it."""
    m = len(starts) - 1
    for i in range(m):
        total = 0.0
        for p in range(starts[i], starts[i + 1]):
            total += weights[p]
            alpha[2 * p] = total
            end = partners[p + 1] if p + 1 < starts[i + 1] else m
            total += minus_zeta[end] - minus_zeta[partners[p] + 1]
            alpha[2 * p + 1] = total


@kernel
def _fill(
    first: AliasTable,
    order: Array,
    starts: Array,
    partners: Array,
    alpha: Array,
    minus_zeta: Array,
    counter: Array,
    blocks: Array,
) -> None:
    """Algorithm 4."""
    for t in range(len(blocks)):
        i = draw_alias(first, counter)
        last = 2 * starts[i + 1] - 1
        segment = first_above(alpha, 2 * starts[i], last, uniform(counter) * alpha[last])
        j = partners[segment >> 1]
        if segment & 1:
            end = partners[(segment >> 1) + 1] if segment < last else len(order)
            level = minus_zeta[j + 1] + uniform(counter) * (minus_zeta[end] - minus_zeta[j + 1])
            j = first_above(minus_zeta, j + 2, end, level) - 1
        blocks[t, 0], blocks[t, 1] = order[i], order[j]
