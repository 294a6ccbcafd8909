"""A matrix whose rows are spread over ranks."""

import math

import numpy as np
from scipy import sparse

from ..._checks.arguments import double_type
from ..._kernels.compile import Array
from ..._kernels.vectors import norms
from ..._linear import costs
from ..._linear.map import LinearMap
from ..._linear.matrix import Matrix
from ..._linear.read import Checked, MatrixFree
from ..._linear.split import Split, useful_threads
from ..._linear.team import places
from .ranks import Ranks


def distribute(ranks: Ranks, checked: Checked, workers: int) -> Checked:
    """From each rank's rows, the whole matrix on the largest of their scales."""
    local, own, single = checked
    if isinstance(local, MatrixFree) and local.operator.real_linear:
        raise ValueError(
            "A is linear over the reals only, which ranks cannot share. "
            "Stack its real and imaginary parts into a real operator."
        )
    ranks.same(**{"The number of columns of A": local.shape[1]})
    exponents = ranks.gather(own if local.frobenius else None)
    exponent = max((each for each in exponents if each is not None), default=0)
    local = local if exponent == own else local.scaled(exponent=exponent - own)
    single = all(ranks.gather(single or not local.shape[0]))
    return Checked(Distributed([local], useful_threads(local, workers), ranks), exponent, single)


class Distributed(Split):
    """`shape` is that of this rank's rows. All else is global, and the same on every rank."""

    team: Ranks

    def __init__(self, blocks: list[LinearMap], count: int, ranks: Ranks) -> None:
        super().__init__(blocks, count)
        self.team, n = ranks, self.shape[1]
        own = [
            (
                A.shape[0],
                A.frobenius,
                A.least_norm,
                A.eps,
                A.entry_eps,
                A.dtype.kind,
                A.whole is None,
            )
            for A in blocks
        ]
        facts = [fact for each in ranks.gather(own) for fact in each]
        rows, frobenius, least_norms, eps, entry_eps, kinds, are_free = zip(*facts, strict=True)
        self._all_rows, self.frobenius = sum(rows), math.hypot(*frobenius)
        self.eps, self.entry_eps = max(eps), max(entry_eps)
        self.dtype, self._is_stored = np.dtype(double_type("c" in kinds)), not any(are_free)
        self.least_norm = max(least_norms)
        if self._is_stored:  # An operator's Frobenius norm is an estimate, and bounds nothing.
            rank = max(min(self.all_rows, n), 1)
            self.least_norm = max(self.least_norm, self.frobenius / math.sqrt(rank))

        work = sum(A.cost for A in blocks) / count, max(A.extraction_cost for A in blocks)
        nnz = sum(A.whole.nnz for A in blocks if A.whole)
        counts, products, extractions, entries = zip(
            *ranks.gather((count, *work, nnz)), strict=True
        )
        self.shares, self.first_share, self.nnz = (
            sum(counts),
            sum(counts[: ranks.rank]),
            sum(entries),
        )
        self.cost = max(products) + costs.LATENCY + costs.EXCHANGED_ENTRY * n
        self._extraction_cost = max(extractions)

    @property
    def all_rows(self) -> int:
        return self._all_rows

    @property
    def extraction_cost(self) -> float:
        return self._extraction_cost

    def data_norms(self, y: Array) -> list[float]:
        # The pieces' norms are scaled by their sum, so that no square underflows or overflows.
        pieces = np.array(norms(y))
        scales = self.team.total(pieces.copy())
        with np.errstate(all="ignore"):
            shares = np.where((scales > 0) & (scales < np.inf), pieces / scales, 1.0)
            return (scales * np.sqrt(self.team.total(shares * shares))).tolist()

    def measure_columns(self) -> tuple[Array, Array]:
        squares, lightest = zip(*(A.measure_columns() for A in self.blocks), strict=True)
        least = np.min(
            [np.where(a > 0, b, np.inf) for a, b in zip(squares, lightest, strict=True)], axis=0
        )
        return self.team.total(np.sum(squares, axis=0)), self.team.least(least)

    def stored(self, products: float = math.inf) -> "Distributed":
        if self._is_stored:
            return self
        try:
            blocks, failure = [A.stored(products) for A in self.blocks], None
        except (ValueError, MemoryError) as error:  # The other ranks must give up too.
            failure = str(error)
        if failure := next(filter(None, self.team.gather(failure)), None):
            raise ValueError(failure)
        return self._of(blocks)

    def scaled(
        self, rows: Array | None = None, columns: Array | None = None, exponent: int = 0
    ) -> "Distributed":
        shares = places(A.shape[0] for A in self.blocks)
        return self._of(
            [
                A.scaled(None if rows is None else rows[share], columns, exponent)
                for A, share in zip(self.blocks, shares, strict=True)
            ]
        )

    def with_rows(self, diagonal: Array) -> "Distributed":
        """Each rank takes a share of them."""
        mine = self.team.share(len(diagonal))
        share = sparse.diags_array(diagonal, format="csr")[mine]
        return self._of([*self.blocks, Matrix.from_csr(share)])

    def with_columns(self, value: float) -> "Distributed":
        (local,) = self.stored().blocks
        assert isinstance(local, Matrix)
        first = sum(self.team.gather(local.shape[0])[: self.team.rank])
        return self._of([local.with_columns(value, first, self.all_rows)])

    def _of(self, blocks: list[LinearMap]) -> "Distributed":
        return Distributed(blocks, self.count, self.team)
