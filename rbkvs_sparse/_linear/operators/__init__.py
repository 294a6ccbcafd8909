"""Linear operators as input: read as a matrix where that is cheap, matrix-free otherwise.

Nothing here imports PyLops. Its operators are known by their class names and attributes.
"""

from typing import Any

from .matrix_free import Operator
from .products import Explicit, checked_shape
from .structure import matrix_from_structure

__all__ = ["Operator", "is_operator", "read_operator"]


def is_operator(A: Any) -> bool:
    """Whether `A` is a SciPy or PyLops operator, or quacks like one."""
    return hasattr(A, "shape") and hasattr(A, "matvec")


def read_operator(A: Any) -> Explicit | Operator:
    """The matrix of `A` if its structure gives it away, or else a tested `Operator`.

    A matrix may share memory with `A`, and its indices may be unsorted or repeated.
    """
    checked_shape(A)
    matrix = matrix_from_structure(A)
    return Operator(A) if matrix is None else matrix
