"""What LSQR needs from a preconditioner, and what the policy needs from a candidate for one."""

import math
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._kernels.compile import Array, vector_kernel
from ..._kernels.lanes import abs2, get, put, zero
from ..._kernels.vectors import EPS, norms
from ..._linear import costs
from ..._linear.map import LinearMap
from ..iteration import Iterate, Lanes, Misfit, larger, per_lane
from ..lsqr import FORWARD, KEEP, SOURCE, SPECTRAL, SQUARES, Limits, Run, State, finish_pass

if TYPE_CHECKING:
    from ..problem import Problem

# With a factor, this many times the preconditioned gradient is taken for the misfit. It allows for
# singular values near the factor's shift.
SHIFT_SAFETY = 5.0
# Single steps with a factor go on while each divides the error by this much.
STEP_GAIN = 300.0


class Form(Enum):
    """Where a preconditioner acts, which decides what it can be trusted with."""

    NEUTRAL = auto()
    """``K = A C``, with ``C`` into the row space. It solves any system, nearest the start."""
    RIGHT = auto()
    """``K = A C``. It reaches a least-squares solution, but any one if there are several."""
    LEFT = auto()
    """``K = W A``. It stays in the row space, but needs a consistent system."""
    NORMAL = auto()
    """``K = W AᴴA``. It is as safe as `NEUTRAL`, but does not minimise the residual on the way."""

    __hash__ = object.__hash__  # That of `Enum` is a call into Python.

    def __init__(self, _: int) -> None:
        self.minimises_residual = self._name_ in ("NEUTRAL", "RIGHT")


class Preconditioner(ABC):
    """Turns ``A dx = r`` into ``K y = g``, which is easier. Threads may share one."""

    form: Form
    is_direct = False
    """Whether ``K`` is so near a projection that the single step ``y = Kᴴg`` may solve it."""
    is_exact = False
    """Whether it is a projection to rounding, so that LSQR could add nothing to such steps."""
    resolution = math.inf
    """For a factor, the singular value of the unit columns above which ``Kᴴg`` is the misfit."""
    rounded_norm: float | None = None
    """If products with ``Kᴴ`` are all that keeps ``dx`` in the row space, the least norm with which
    to reckon their rounding errors."""
    limits = Limits()
    steps = 1
    """Block steps in a pass."""
    nbytes = 0
    """Memory held besides the matrix."""
    set_up = 0.0
    """For a factor, what it cost."""

    def __init__(self, A: LinearMap, name: str, cost: float) -> None:
        self.A, self.cost = A, cost
        self.name = name
        """What follows "LSQR with" in `Result.method`."""

    @abstractmethod
    def times(self, v: Array) -> Array:
        """``K v``."""

    @abstractmethod
    def adjoint_times(self, u: Array) -> Array:
        """``Kᴴ u``."""

    @property
    def overlooks_columns(self) -> bool:
        """Whether a run may seem to be done before it has met the shortest columns."""
        return self.form is Form.NEUTRAL and self.A.columns.are_uneven

    def correction(self, y: Array) -> Array:
        """The ``dx`` for which ``y`` stands."""
        return y

    def move(self, start: Iterate, y: Array) -> tuple[Array, Lanes]:
        """The same in a round that began at `start`, and how far making it from `y` may leave the
        row space. Nothing bounds that for a right preconditioner."""
        return self.correction(y), np.float64(math.inf if self.form is Form.RIGHT else 0.0)

    def misfit(self, iterate: Iterate) -> Misfit | None:
        """A factor tells it for half the price of a step, and the next step reuses that."""
        if not (self.is_direct and self.form.minimises_residual):
            return None
        return Misfit(SHIFT_SAFETY * per_lane(norms(self.gradient(iterate))), self.resolution)

    def drift(self, run: Run) -> Lanes:
        """How far rounding may have taken the ``y`` of a run out of the row space.

        A product with ``Kᴴ`` lies in the row space, but its rounding error does not, and no later
        step removes that. So ``y = Kᴴq`` is out by about a rounding of ``‖K‖ ‖q‖``.
        """
        if (least := self.rounded_norm) is None:
            return np.float64(0.0)
        scalars = run.state[1]
        return EPS * larger(scalars[SPECTRAL] ** 0.5, np.float64(least)) * scalars[SOURCE]

    def step_drift(self, start: Iterate) -> Lanes:
        """The same for the single step ``y = Kᴴg``."""
        if (least := self.rounded_norm) is None:
            return np.float64(0.0)
        return EPS * least * per_lane(self.A.data_norms(self.data(start)))

    def null_space(self) -> Any:
        """Orthonormal columns, dense or sparse, that span the null space of ``A``, if the set-up
        has proved what it is. With no columns they prove that the minimiser is unique."""
        return None

    def data(self, start: Iterate) -> Array:
        """``g``, which nobody may write to."""
        return start.r

    def gradient(self, start: Iterate) -> Array:
        """``Kᴴ g``, which nobody may write to."""
        return start.noted(self, lambda: self.adjoint_times(self.data(start)))

    def begin(self, start: Iterate) -> Run:
        g = self.data(start)
        lengths = start.residuals if g is start.r else self.A.data_norms(g)
        norm = 1.0 if self.is_direct or not self.form.minimises_residual else 0.0
        return Run(g.copy(), self.gradient(start).copy(), lengths, self.limits_from(start), norm)

    def limits_from(self, start: Iterate) -> Limits:
        return self.limits

    def advance(self, run: Run, log: Array) -> tuple[int, bool]:
        """Do the passes that `log` has room for, or fewer. Return how many, and if it arrived."""
        _, scalars, u, v, z, _, _ = run.state
        for entry in range(len(log) // 2):
            blend(scalars, self.times(v), u)
            z[:] = self.adjoint_times(u)
            if finish_pass(run.state, log, entry):
                return entry + 1, True
        return len(log) // 2, False


class Whitening(ABC):
    """A map ``W`` that makes the rows of ``W B`` more nearly orthonormal.

    With ``B = A`` it gives a `Left` preconditioner, and with ``B = Aᴴ`` a `Right` one. Each method
    takes a vector or panel and returns a fresh one.
    """

    steps = 0
    nbytes = 0
    shares = 1

    @abstractmethod
    def whiten(self, r: Array) -> Array:
        """``W r``."""

    @abstractmethod
    def whiten_adjoint(self, u: Array) -> Array:
        """``Wᴴ u``."""

    @abstractmethod
    def times(self, v: Array) -> Array:
        """``W B v``."""

    @abstractmethod
    def adjoint_times(self, u: Array) -> Array:
        """``Bᴴ Wᴴ u``."""

    def advance(self, state: State, log: Array, form: Form) -> tuple[int, bool] | None:
        """`Preconditioner.advance`, if there is a quicker way than by the products above."""
        return None


class _Whitened(Preconditioner):
    def __init__(self, A: LinearMap, W: Whitening, name: str, cost: float) -> None:
        super().__init__(A, in_parts(name, W.shares), cost)
        self.W, self.steps, self.nbytes = W, max(2 * W.steps, 1), W.nbytes

    def advance(self, run: Run, log: Array) -> tuple[int, bool]:
        return self.W.advance(run.state, log, self.form) or super().advance(run, log)


class Left(_Whitened):
    """``K = W A``."""

    form = Form.LEFT
    rounded_norm: float | None = 1.0

    def times(self, v: Array) -> Array:
        return self.W.times(v)

    def adjoint_times(self, u: Array) -> Array:
        return self.W.adjoint_times(u)

    def data(self, start: Iterate) -> Array:
        return start.noted(self.W, lambda: self.W.whiten(start.r))

    def begin(self, start: Iterate) -> Run:
        run = super().begin(start)
        start.forget(self.W)  # The run has a copy, and the start may outlive this preconditioner.
        return run


class Right(_Whitened):
    """``K = A Wᴴ``."""

    form = Form.RIGHT

    def times(self, v: Array) -> Array:
        return self.W.adjoint_times(v)

    def adjoint_times(self, u: Array) -> Array:
        return self.W.times(u)

    def correction(self, y: Array) -> Array:
        return self.W.whiten_adjoint(y)


class Price(NamedTuple):
    set_up: float
    each_pass: float
    gain: float
    """The passes of plain LSQR that one pass is expected to replace."""
    fewest: float
    """The passes to expect however easy the system is."""
    nbytes: float = 0.0
    """The memory that it takes besides the matrix."""
    tells_null_space: bool = False
    """Whether `Preconditioner.null_space` will, so that the nearest minimiser needs no search."""


class Candidate(ABC):
    """A preconditioner that has not been built. The policy lists one of each."""

    name: str
    """Its stable name in `Result.stages`."""
    method: str | None
    """The name by which a caller can ask for it."""
    form: Form
    is_direct = False
    """Whether it is a factor that should solve the problem in a few single steps."""

    def applies(self, problem: "Problem") -> bool:
        """Whether it can be built for this kind of map, at any price."""
        return True

    def require(self, problem: "Problem") -> None:  # noqa: B027
        """The caller has named its method: raise a `ValueError` if that cannot serve."""

    @abstractmethod
    def price(self, problem: "Problem", budget: float, norm: float) -> Price | None:
        """None if the set-up would pass the budget. `norm` is about ``‖A‖₂``, from below."""

    @abstractmethod
    def build(self, problem: "Problem") -> Preconditioner | None:
        """None if that fails."""


def in_parts(name: str, shares: int) -> str:
    return name if shares == 1 else f"{name} in {shares} parts".lstrip()


def plain_pass(A: LinearMap) -> float:
    """The cost of a pass of LSQR without a preconditioner."""
    return 2 * A.cost + costs.UPDATE * A.shape[1] / A.shares + costs.CALL / 20


@vector_kernel
def blend(scalars: Array, product: Array, u: Array) -> None:
    """``u = FORWARD·product - KEEP·u`` and ``SQUARES = ‖u‖²``."""
    forward, keep, squares = get(scalars, FORWARD), get(scalars, KEEP), zero(scalars)
    for i in range(len(u)):
        value = forward * get(product, i) - keep * get(u, i)
        put(u, i, value)
        squares += abs2(value)
    put(scalars, SQUARES, squares)
