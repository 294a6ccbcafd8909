"""An iterate, and what the driver needs from an iteration, whichever method it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

from .._kernels.compile import Array
from .._linear.map import LinearMap
from .._result import Reason

Value = TypeVar("Value")


class Iterate:
    """A vector or panel ``x`` with its residual ``r``. Nobody may write to either."""

    is_carried = False
    """Whether ``r`` was updated from an earlier one, and not computed from ``x`` afresh."""
    misfits: list[float] | None = None
    """Estimates of ``‖A(x - x*)‖``, if the iteration has any."""
    doubts: list[float] | None = None
    """The norms of the gradient as a factor preconditions it, where that was paid for."""
    blur = 1.0
    """The singular value of the unit columns below which `doubts` understate the misfit."""
    drift: list[float] | None = None
    """How far rounding may have moved ``x`` out of the row space, if the iteration can tell."""

    def __init__(
        self, A: LinearMap, x: Array, r: Array, residuals: list[float] | None = None
    ) -> None:
        self.A, self.x, self.r = A, x, r
        self.residuals = residuals or A.data_norms(r)
        self._notes: dict[Any, Any] = {}

    @property
    def gradient(self) -> Array:
        """``Aᴴr``."""
        return self.noted("gradient", lambda: self.A.adjoint_times(self.r))

    def with_residual(self, r: Array) -> "Iterate":
        """The same ``x``, as an iterate for a slightly different ``b``."""
        return Iterate(self.A, self.x, r)

    def noted(self, key: Any, work_out: Callable[[], Value]) -> Value:
        """What `work_out` says of this iterate. It is asked once for each `key`."""
        if key not in self._notes:
            self._notes[key] = work_out()
        return self._notes[key]

    def forget(self, key: Any) -> None:
        self._notes.pop(key, None)


class Iteration(ABC):
    """One solve in progress, for one vector or panel.

    How its passes are split among calls of `advance` must not change any result: that is what
    makes a solve the same with and without a callback.
    """

    reason: Reason | None = None
    """Why it ended, or None while it runs. It may end before its first pass."""
    passes: int = 0
    steps: int = 0
    method: str
    history: list
    """The residual norm, or an estimate of it, at the start and after each pass."""
    has_strayed = False
    """Whether ``x - x0`` should lie in the row space, and might not."""

    @abstractmethod
    def advance(self, passes: int) -> None:
        """Do this many more passes, or fewer if the solve ends."""

    @abstractmethod
    def solution(self) -> Array:
        """The current iterate (once ended, the one to return). The caller must not write to it."""

    @abstractmethod
    def stop(self, reason: Reason) -> None:
        """End now for this reason, unless the current iterate proves to be an answer."""

    @abstractmethod
    def residual_norms(self) -> list[float]:
        """The recomputed residual norm of each lane of `solution`, once ended."""

    def reasons(self) -> list[Reason]:
        """Why each lane ended."""
        return [self.reason] if self.reason else []
