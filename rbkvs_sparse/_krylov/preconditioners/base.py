"""What the accelerated iteration needs from a projection scheme.

A `Weighting` ``W`` of a matrix ``B`` makes the rows of ``W B`` more nearly orthonormal. With
``B = A`` it gives a scheme `ByRows`, and with ``B = Aᴴ`` a scheme `ByColumns`.
"""

from abc import ABC, abstractmethod
from enum import Enum, auto

from ..._kernels.compile import Array, vector_kernel
from ..._kernels.lanes import abs2, get, put, zero
from ..._kernels.vectors import norms
from ..lsqr import FORWARD, KEEP, SQUARES, Krylov, State, accelerate


class Minimises(Enum):
    """The quantity that a scheme drives down."""

    RESIDUAL = auto()
    """``‖b - A x‖`` itself."""
    WEIGHTED_RESIDUAL = auto()
    """``‖W (b - A x)‖``, which leads to the answer only if the system is consistent."""
    ERROR = auto()
    """Something that vanishes at every least-squares solution."""


class Scheme(ABC):
    """The matrix ``K`` of `Krylov`, and how it relates to ``A``. Threads may share a scheme."""

    name: str
    """For `Result.method`."""
    minimises: Minimises
    cost: float
    """Predicted for a pass, in the units of the cost model."""
    steps = 1
    """Block steps in a pass."""
    nbytes = 0
    """Memory held besides the matrix."""
    is_plain = False
    """Whether ``K = A``."""
    is_whole = False
    """Whether ``K`` is so near a projection that `project` alone may finish the solve."""
    suspicion = 0.0
    """The gradient ratio below which a weighted scheme takes the system for inconsistent."""
    depth = 0.0
    """If not zero, the most that one run can divide the error by before rounding takes over."""
    row_stage: "Scheme | None" = None
    """For a scheme whose corrections may leave the row space, the one that follows it."""

    @abstractmethod
    def begin(self, r: Array) -> Krylov:
        """Start on ``A dx = r``."""

    @abstractmethod
    def couple(self, state: State) -> None:
        """The scheme's part of a pass, as `krylov` describes it."""

    def run(self, state: State, log: Array) -> tuple[int, bool]:
        """A pass for each entry of `log`, or fewer. Returns how many, and if the goal was met."""
        for entry in range(len(log)):
            self.couple(state)
            if accelerate(state, log, entry):
                return entry + 1, True
        return len(log), False

    def correction(self, y: Array) -> Array:
        """The ``dx`` for which ``y`` stands."""
        return y

    def project(self, r: Array) -> Array:
        """The ``dx`` of one pass with step 1 and no momentum."""
        raise NotImplementedError


class Weighting(ABC):
    """``W`` and ``W B``. Each method takes a vector or panel and returns fresh ones."""

    @abstractmethod
    def weigh(self, r: Array) -> Array:
        """``W r``."""

    @abstractmethod
    def forward(self, v: Array) -> Array:
        """``W B v``."""

    @abstractmethod
    def backward(self, u: Array) -> Array:
        """``Bᴴ Wᴴ u``."""

    @abstractmethod
    def weights(self, u: Array) -> Array:
        """``Wᴴ u``."""


class ByRows(Scheme):
    """``K = W A``. Every correction is a combination of rows, which keeps ``x`` nearest ``x0``."""

    minimises = Minimises.WEIGHTED_RESIDUAL

    def __init__(self, weighting: Weighting, name: str, cost: float) -> None:
        self.weighting, self.name, self.cost = weighting, name, cost

    def begin(self, r: Array) -> Krylov:
        u = self.weighting.weigh(r)
        return Krylov(u, self.weighting.backward(u), norms(u))

    def couple(self, state: State) -> None:
        _, scalars, u, v, z, _, _ = state
        blend(scalars, self.weighting.forward(v), u)
        z[:] = self.weighting.backward(u)

    def project(self, r: Array) -> Array:
        return self.weighting.backward(self.weighting.weigh(r))


class ByColumns(Scheme):
    """``K = A Wᴴ``. It minimises the residual itself, so it solves inconsistent systems."""

    minimises = Minimises.RESIDUAL

    def __init__(self, weighting: Weighting, name: str, cost: float) -> None:
        self.weighting, self.name, self.cost = weighting, name, cost

    def begin(self, r: Array) -> Krylov:
        return Krylov(r.copy(), self.weighting.forward(r), norms(r))

    def couple(self, state: State) -> None:
        _, scalars, u, v, z, _, _ = state
        blend(scalars, self.weighting.backward(v), u)
        z[:] = self.weighting.forward(u)

    def correction(self, y: Array) -> Array:
        return self.weighting.weights(y)

    def project(self, r: Array) -> Array:
        return self.weighting.weights(self.weighting.forward(r))


@vector_kernel
def blend(scalars: Array, product: Array, u: Array) -> None:
    """``u = FORWARD·product - KEEP·u`` and ``SQUARES = ‖u‖²``."""
    forward, keep, squares = get(scalars, FORWARD), get(scalars, KEEP), zero(scalars)
    for i in range(len(u)):
        value = forward * get(product, i) - keep * get(u, i)
        put(u, i, value)
        squares += abs2(value)
    put(scalars, SQUARES, squares)
