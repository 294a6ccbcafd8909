"""Dense linear algebra on rows of very different sizes."""

import numpy as np
from scipy import linalg

from .._kernels.compile import Array


def echelon(rows: Array, sizes: Array, dust: float) -> Array:
    """The same span in reduced echelon form, without the entries below `dust`.

    The pivots go to the largest columns once each is multiplied by its size. So a vector that
    involves only small columns comes out with exact zeros in the large ones, where a rounding
    error would outweigh it.
    """
    for weights in 1.0, sizes:
        order = linalg.qr(rows * weights, mode="r", pivoting=True, check_finite=False)[1]
        rows = np.linalg.solve(rows[:, order[: len(rows)]], rows)
        rows[abs(rows) < dust * np.minimum(abs(rows).max(axis=1, keepdims=True), 1.0)] = 0.0
    return rows


def graded_qr(B: Array) -> tuple[Array, Array, Array]:
    """``Q``, ``R`` and ``order`` with ``B[:, order] = Q R``, each row accurate to its own size."""
    rows = np.argsort(-abs(B).max(axis=1), kind="stable")
    sorted_Q, R, order = linalg.qr(B[rows], mode="economic", pivoting=True, check_finite=False)
    Q = np.empty(sorted_Q.shape, sorted_Q.dtype)
    Q[rows] = sorted_Q
    return Q, R, order
