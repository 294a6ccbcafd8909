"""What the fronts need from an iteration, whichever method it runs."""

from abc import ABC, abstractmethod

from .._kernels.compile import Array
from .._result import Reason

# Work between two returns to Python, in nonzeros touched: Ctrl-C is noticed that often.
INTERRUPT_WORK = 20_000_000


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

    @property
    def has_strayed(self) -> bool:
        """Whether ``x - x0`` might lie outside the row space."""
        return False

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
    def residual_norm(self) -> float | list[float]:
        """The recomputed residual norm of `solution`, or of each of its lanes, once ended."""

    def reasons(self) -> list[Reason]:
        """Why each lane ended."""
        return [self.reason] if self.reason else []
