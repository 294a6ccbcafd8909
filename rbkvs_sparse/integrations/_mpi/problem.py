"""From each rank's rows to one `Setup`."""

import math
from typing import Any

from scipy import sparse

from ..._adaptive.candidates import Schemes
from ..._adaptive.threaded import useful_parts
from ..._checks.arguments import SAFE_EXPONENT, check_block_size, check_nonnegative, scaled_number
from ..._driver.setup import USUAL_S, Setup, _above_rank
from ..._linear import costs
from ..._linear.damping import held_to
from ..._linear.map import LinearMap
from ..._linear.matrix import Matrix
from ..._linear.read import Checked, MatrixFree, rescaled
from .ranks import Ranks
from .schemes import DistributedSchemes
from .system import Distributed


class DistributedSetup(Setup):
    """`checked` holds this rank's rows. The seed is that of rank 0."""

    def __init__(
        self,
        ranks: Ranks,
        checked: Checked,
        s: Any,
        damp: Any,
        sampling: Any,
        rng: Any,
        workers: Any,
        horizon: int,
    ) -> None:
        super().__init__(checked, None, 0.0, sampling, rng, workers, horizon)
        self.s, damp = check_block_size(s), check_nonnegative(damp, "damp")
        local, self._ranks = checked.matrix, ranks
        if isinstance(local, MatrixFree) and local.operator.real_linear:
            raise ValueError(
                "A is linear over the reals only, which ranks cannot share. "
                "Stack its real and imaginary parts into a real operator."
            )
        m, n = local.shape
        ranks.same(s=self.s, damp=damp, sampling=self.sampling, **{"The number of columns of A": n})
        self.seed = ranks.gather(self.seed)[0]
        self.single = all(ranks.gather(checked.single or not m))

        self.exponent = _common_exponent(ranks, checked, damp)
        self.damp = scaled_number(damp, -self.exponent)
        local = _with_exponent(checked, self.exponent)
        self._count = 1
        if isinstance(local, Matrix):
            self._count = useful_parts(costs.simultaneous_pass(local), self.workers)
        A = self._stacked(local)
        self.A = A  # type: ignore[assignment]  # A solve asks of it only what a LinearMap has.
        if self.s is not None and self.s > (A.all_rows if self.damp else min(A.all_rows, n)):
            raise _above_rank(self.s)

        system = self._with_damping(A) if self.damp else A
        self.schemes = DistributedSchemes(system, self.s or USUAL_S, self.sampling, self.seed)
        self.schemes.damp = 0.0 if self.is_beside else self.damp

    def schemes_for(self, tasks: int) -> Schemes:
        """Tasks take turns, so that the ranks meet in the same order."""
        return self.schemes

    def _stacked(self, *blocks: LinearMap) -> Distributed:
        return Distributed(list(blocks), self._count, self._ranks)

    def _with_damping(self, A: Distributed) -> Distributed:
        """The two forms of `_damping`, each rank taking a share of ``damp·I``."""
        ranks, (local,), (m, n) = self._ranks, A.blocks, A.shape
        if A.is_stored and self._goes_beside(A.all_rows, n):
            assert isinstance(local, Matrix)
            self.is_beside = True
            share = self._diagonal(m, A.all_rows, sum(ranks.gather(m)[: ranks.rank]))
            joined = sparse.hstack([sparse.csr_array(local.to_scipy()), share], format="csr")
            return self._stacked(Matrix.from_csr(joined))
        mine = ranks.share(n)
        share = self._diagonal(mine.stop - mine.start, n, mine.start)
        return held_to(A, self._stacked(local, Matrix.from_csr(share)), self.damp)

    def _diagonal(self, rows: int, size: int, first: int) -> sparse.csr_array:
        """These rows of ``damp·I``."""
        return self.damp * sparse.eye_array(rows, size, k=first, format="csr")


def _common_exponent(ranks: Ranks, checked: Checked, damp: float) -> int:
    """The largest of the ranks' scales, or that of `damp` if it dwarfs them."""
    exponents = ranks.gather(checked.exponent if checked.matrix.frobenius else None)
    exponent = max((each for each in exponents if each is not None), default=None)
    if damp and (exponent is None or math.frexp(damp)[1] - exponent > SAFE_EXPONENT):
        return math.frexp(damp)[1]
    return exponent or 0


def _with_exponent(checked: Checked, exponent: int) -> Matrix | MatrixFree:
    A = checked.matrix
    if exponent == checked.exponent:
        return A
    if isinstance(A, Matrix):
        return rescaled(A, exponent - checked.exponent)
    return MatrixFree(A.source, A.operator, exponent)
