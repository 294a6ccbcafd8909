"""What the dense and the sparse route have in common."""

from abc import ABC, abstractmethod
from typing import Literal, cast

from .._kernels.compile import Array
from .._linear.matrix import Matrix

Side = Literal["rows", "columns"]
Sparse = tuple[Array, Array, Array]  # indptr, indices, data

# Cost between two returns to Python: Ctrl-C is noticed that often.
INTERRUPT_COST = 50_000_000


def sparse_rows(matrix: Matrix) -> Sparse:
    """The arrays of a matrix that is known not to be dense."""
    return cast(Sparse, matrix.rows)


class Factor(ABC):
    """``L`` and ``P`` of ``P (G + diag(shift)) Pᵀ = L Lᴴ``. Threads may share it.

    `v` and `out` are distinct contiguous vectors or panels of one type, complex if ``G`` is.
    """

    nbytes: int

    @abstractmethod
    def forward(self, v: Array, out: Array) -> None:
        """``out = L⁻¹ P v``."""

    @abstractmethod
    def backward(self, v: Array, out: Array) -> None:
        """``out = Pᵀ L⁻ᴴ v``."""


class Plan(ABC):
    """A way to factor a Gram matrix, and its price."""

    kind: Literal["dense", "sparse"]
    cost: float
    """Of one call of `factor`."""
    solve_cost: float
    """Of one forward and one backward solve with a vector."""
    nbytes: int
    """Memory held while factoring."""

    @abstractmethod
    def factor(self, shift: Array) -> Factor | None:
        """Factor ``G + diag(shift)``, or return None on a pivot that is not positive."""
