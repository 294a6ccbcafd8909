"""What each scheme costs. Work is counted, never timed, so a seed fixes every choice.

The unit is about a nanosecond on the machine where the weights were measured. Only their ratios
matter, and those change little between machines.
"""

from .map import LinearMap
from .matrix import Matrix

CALL = 1_000.0  # a call from Python into a kernel or NumPy
ENTRY, DENSE_ENTRY, ROW = 0.6, 0.2, 2.0  # in a product
COMPLEX = 2.5  # complex arithmetic against real
UPDATE = 1.2  # an entry of x, in `accelerate`
SWEEP_PRODUCTS = 4.4  # a sweep there and back, in products
DRAWN_ROW, COPIED_ENTRY = 90.0, 2.0  # in the set-up of a sweep
OPERATOR_ENTRY = 10.0  # a guess, for each entry of the vectors in an operator's product


def product(A: LinearMap) -> float:
    m, n = A.shape
    if not isinstance(A, Matrix):
        return 10 * CALL + OPERATOR_ENTRY * (m + n)
    cost = (DENSE_ENTRY if A.is_dense else ENTRY) * A.nnz + ROW * m
    return COMPLEX * cost if A.dtype.kind == "c" else cost


def simultaneous_pass(A: LinearMap) -> float:
    return 2 * product(A) + UPDATE * A.shape[1] + CALL / 20


def sweep_pass(B: Matrix, s: int) -> float:
    m, n = B.shape
    return SWEEP_PRODUCTS * product(B) + 2 * UPDATE * (m * s + n) + CALL / 10


def sweep_setup(B: Matrix) -> float:
    return 30 * CALL + DRAWN_ROW * B.shape[0] + COPIED_ENTRY * B.nnz


def whole_pass(A: Matrix, solve: float) -> float:
    """A plain projection and the residual after it, given the cost of a solve with the factor."""
    return 8 * CALL + 2 * product(A) + solve
