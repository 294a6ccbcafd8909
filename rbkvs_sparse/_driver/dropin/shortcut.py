"""The faster route: when SciPy's path has proved slow, and how the core is called then."""

import math
from collections.abc import Callable

from ..._adaptive.choose import TRUSTED_PASSES
from ..._adaptive.goal import PROMISE
from ..._checks.choices import Choices, check_options
from ..._cholesky import Gram
from ..._kernels.compile import Array
from ..._krylov.golub_kahan import GolubKahan, Stop
from ..._linear.matrix import Matrix
from ..._linear.read import Checked
from ..._result import Result
from ..session import Session
from ..setup import Setup

# Progress is first judged after this many iterations, or more if they are very cheap, and again
# whenever their number has doubled.
FIRST_LOOK = 12
# The core goes on to full accuracy, so it saves time only where this many iterations remain,
# or as few as the second figure where a factor is that cheap...
LONG_WAY, SHORT_WAY = 150, 20
# ...and where they outweigh its fixed cost, counted in entries of A and of the vectors.
CORE_OVERHEAD = 500_000


def solve_by_core(
    A: Checked, b: Array, x0: Array | None, rtol: float, damp: float, maxiter: int, method: str
) -> Result:
    """``rbkvs(A, b, x0, rtol=rtol, damp=damp, maxiter=maxiter, rng=0, method=method)``, for a
    system on which plain LSQR has proved slow."""
    setup = Setup(A, Choices(damp=damp, method=method), 0, solves=1, passes=TRUSTED_PASSES)
    # SciPy's rules judge the answer, and they are looser than even the core's promise.
    options = check_options(rtol=rtol, maxiter=maxiter)._replace(gradient_aim=PROMISE)
    return Session(setup, b, x0, options, None).run(None, False)


def _long_way(A: object) -> float:
    if not isinstance(A, Matrix):
        return LONG_WAY
    factoring = Gram(A, "columns" if A.shape[0] > A.shape[1] else "rows").least_cost
    return min(SHORT_WAY + factoring / A.cost, LONG_WAY)


def should_leave(
    path: GolubKahan, advance: Callable[[int], None], can_leave: Callable[[], bool]
) -> bool:
    """Follow the path until it ends, or until the end seems far and the core can take over."""
    s, A = path.state, path.A
    entries = A.nnz + sum(A.shape) if isinstance(A, Matrix) else math.inf
    overhead, limit = CORE_OVERHEAD / max(entries, 1), int(s["limit"])
    advance(max(min(FIRST_LOOK + int(overhead) // 2, limit // 4) // 2, 1))
    long_way = 0.0
    while path.is_running:
        done, before = path.itn, s["distance"]
        advance(2 * done)
        if path.is_running:
            # If the distance to the rules goes on falling at this rate:
            gain = math.log(before / s["distance"]) if before < math.inf else 0.0
            ahead = done * math.log(s["distance"])
            if ahead > (SHORT_WAY + overhead) * gain:
                long_way = long_way or _long_way(path.A)
            if (
                ahead > min((long_way or LONG_WAY) + overhead, limit - path.itn) * gain
                and can_leave()
            ):
                return True
    return int(s["istop"]) == Stop.CONDITION and path.itn < limit and can_leave()
