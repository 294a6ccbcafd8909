"""The pickled state of a `Factorization`: plain data, from which the set-up is built again.

Format 1 is a dict. Every later release must go on reading it.

========  ====================================================================================
format    1
matrix    A dense array; a tuple ``(data, indices, indptr, shape)`` of CSR; or a matrix-free
          operator, as the caller gave it
single    Whether the caller's matrix was in single precision. The entries are doubles
options   A dict of ``s``, ``damp``, ``sampling`` and ``workers``
seed      An integer
========  ====================================================================================
"""

from typing import Any

from scipy import sparse

from .._checks.arguments import scaled_number
from .._linear.read import MatrixFree, read_matrix, rescaled
from .setup import Setup

FORMAT = 1


def to_state(problem: Setup) -> dict[str, Any]:
    if isinstance(problem.A, MatrixFree):
        matrix = problem.A.source
    else:
        matrix = rescaled(problem.A, -problem.exponent).to_scipy()
        if sparse.issparse(matrix):
            matrix = matrix.data, matrix.indices, matrix.indptr, problem.A.shape
    damp = scaled_number(problem.damp, problem.exponent)
    options = {
        "s": problem.s,
        "damp": damp,
        "sampling": problem.sampling,
        "workers": problem.workers,
    }
    return {
        "format": FORMAT,
        "matrix": matrix,
        "single": problem.single,
        "options": options,
        "seed": problem.seed,
    }


def from_state(state: dict[str, Any], horizon: int) -> Setup:
    require_format(state, "Factorization", FORMAT)
    matrix = state["matrix"]
    if type(matrix) is tuple:
        matrix = sparse.csr_array(matrix[:3], shape=matrix[3])
    checked = read_matrix(matrix, copy=False)._replace(single=state["single"])
    return Setup(checked, **state["options"], rng=state["seed"], horizon=horizon)


def require_format(state: dict[str, Any], kind: str, latest: int) -> None:
    if state.get("format") not in range(1, latest + 1):
        raise ValueError(
            f"This {kind} was stored in format {state.get('format')!r}, and this release "
            f"reads formats up to {latest}. Upgrade rbkvs_sparse."
        )
