"""What every sampler offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..._kernels.compile import Array
from ..._linear.costs import INTERRUPT_WORK

Stream = Callable[[int], Array]


class Sampler(ABC):
    """A law on blocks of ``s`` rows. It never changes once built, so threads can share it."""

    name: str
    s: int
    rule: str = "volume"
    """The value of ``sampling`` that it serves."""
    exact: bool = True
    """Whether its draws follow the rule up to rounding."""
    nbytes: int = 0
    """Memory held, besides the matrix."""
    work: float = 1.0
    """Predicted cost of a draw, in nonzeros touched."""

    @abstractmethod
    def stream(self, rng: np.random.Generator) -> Stream:
        """A function that returns the next so many blocks. It owns all the mutable state."""

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Row indices of ``size`` blocks, as a ``(size, s)`` array."""
        blocks = np.empty((size, self.s), np.intp)
        take, chunk = self.stream(rng), between_interrupts(self.work)
        for start in range(0, size, chunk):
            blocks[start : start + chunk] = take(min(chunk, size - start))
        return blocks


def between_interrupts(work: float) -> int:
    """How many tasks of this cost one call of a kernel may take on."""
    return max(1, int(INTERRUPT_WORK / max(work, 1.0)))
