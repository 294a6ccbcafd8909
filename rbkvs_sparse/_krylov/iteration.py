"""An iterate, and what the driver needs from an iteration, whichever method it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._kernels.compile import Array
from .._linear.map import LinearMap
from .._result import SOLVED, Reason, Stages

Value = TypeVar("Value")

# A number or a truth value for each right-hand side, or *lane*: a NumPy scalar for a vector, and an
# array for a panel. So one formula serves both.
Lanes = Any
# The truth value of a single lane is always one of these two objects.
_TRUE, _FALSE = np.True_, np.False_


def per_lane(values: Array | list[float]) -> Lanes:
    array = np.asarray(values)
    return array[0] if len(array) == 1 else array


def as_list(values: Lanes) -> list[Any]:
    return values.tolist() if values.ndim else [values]


def at(values: Lanes, lane: int) -> Any:
    """The value of one lane. A scalar stands for all."""
    return values[lane] if values.ndim else values


def larger(a: Lanes, b: Lanes) -> Lanes:
    """`numpy.maximum`, without its cost for a single lane."""
    return np.maximum(a, b) if a.ndim or b.ndim else (b if b > a or b != b else a)


def smaller(a: Lanes, b: Lanes) -> Lanes:
    """`numpy.fmin`, which passes over a NaN, without its cost for a single lane."""
    return np.fmin(a, b) if a.ndim or b.ndim else (b if b < a or a != a else a)


def negated(mask: Lanes) -> Lanes:
    """``~mask``, without its cost for a single lane."""
    return mask ^ _TRUE


def every(mask: Lanes) -> bool:
    return mask is _TRUE or (mask is not _FALSE and int(np.count_nonzero(mask)) == mask.size)


def some(mask: Lanes) -> bool:
    return mask is not _FALSE and (mask is _TRUE or bool(np.count_nonzero(mask)))


def where(mask: Lanes, chosen: Any, others: Any) -> Any:
    """`numpy.where`, without its cost for a single lane."""
    if mask.ndim:
        return np.where(mask, chosen, others)
    return chosen if mask else others


class Misfit(NamedTuple):
    """An estimate of ``‖A(x - x*)‖``."""

    size: Lanes = np.float64(np.inf)
    resolution: Lanes = np.inf
    """The singular value of the unit columns above which it is sure, if there is one."""


class Iterate:
    """A vector or panel ``x`` with its residual ``r``. Nobody may write to either.

    ``r`` may have been updated from an earlier residual, but is then within rounding of
    ``b - A x``. `size` is always the norm of the recomputed one, and `residuals` that of ``r``.
    `drift` bounds how far the steps that led here may have moved ``x`` out of the row space.
    """

    def __init__(
        self,
        A: LinearMap,
        x: Array,
        r: Array,
        residuals: Array | None = None,
        size: Lanes = None,
        drift: Lanes = np.float64(0.0),  # noqa: B008
        misfit: Misfit = Misfit(),  # noqa: B008
        gradient: Array | None = None,
    ) -> None:
        self.A, self.x, self.r, self.drift, self.misfit = A, x, r, drift, misfit
        self.residuals = A.data_norms(r) if residuals is None else residuals
        self.size = per_lane(self.residuals) if size is None else size
        self._notes: dict[Any, Any] = {} if gradient is None else {Iterate: gradient}

    @property
    def gradient(self) -> Array:
        """``Aᴴr``."""
        if Iterate not in self._notes:
            self._notes[Iterate] = self.A.adjoint_times(self.r)
        return self._notes[Iterate]

    def like(self, x: Array, r: Array, **facts: Any) -> "Iterate":
        """Another iterate of the same problem."""
        return Iterate(self.A, x, r, **facts)

    def knowing(self, misfit: Misfit | None = None, drift: Lanes = None) -> "Iterate":
        """The same iterate, with a better estimate of either."""
        facts = {"misfit": misfit or self.misfit, "drift": self.drift if drift is None else drift}
        same = self.like(self.x, self.r, residuals=self.residuals, size=self.size, **facts)
        same._notes = self._notes
        return same

    def noted(self, key: Any, work_out: Callable[[], Value]) -> Value:
        """What `work_out` says of this iterate. It is asked once for each `key`."""
        if key not in self._notes:
            self._notes[key] = work_out()
        return self._notes[key]

    def forget(self, key: Any) -> None:
        self._notes.pop(key, None)


def noted(function: Callable[[Iterate], Value]) -> Callable[[Iterate], Value]:
    """Work out a function of an iterate only once."""

    @wraps(function)
    def once(iterate: Iterate) -> Value:
        if function not in (notes := iterate._notes):
            notes[function] = function(iterate)
        return notes[function]

    return once


def merged(new: Iterate, old: Iterate, keep: Lanes) -> Iterate:
    """The lanes of `new` that are to be kept, and the others of `old`."""
    if every(keep) or not some(keep):
        return new if every(keep) else old
    gradients = [each._notes.get(Iterate) for each in (new, old)]
    return new.like(
        np.where(keep, new.x, old.x),
        np.where(keep, new.r, old.r),
        residuals=np.where(keep, new.residuals, old.residuals),
        size=np.where(keep, new.size, old.size),
        drift=np.where(keep, new.drift, old.drift),
        gradient=None if any(each is None for each in gradients) else np.where(keep, *gradients),
        misfit=Misfit(
            np.where(keep, new.misfit.size, old.misfit.size),
            np.where(keep, new.misfit.resolution, old.misfit.resolution),
        ),
    )


class Iteration(ABC):
    """One solve in progress, for one vector or panel.

    How its passes are split among calls of `advance` must not change any result: that is what
    makes a solve the same with and without a callback.
    """

    reason: Reason | None = None
    """Why it ended, or None until then. Of several lanes, it is the worst of their reasons."""
    passes: int = 0
    steps: int = 0
    method: str
    history: list
    """The residual norm, or an estimate of it, at the start and after each pass."""
    is_nearest: Lanes = np.False_
    """Once ended, whether nothing but the fit stands between `solution` and success."""

    @property
    @abstractmethod
    def stages(self) -> Stages:
        """What has run, in order."""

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
    def residual_norm(self) -> Lanes:
        """The recomputed one of `solution`, once ended."""

    def verdict(self) -> tuple[Lanes, Lanes]:
        """Once ended, which lanes were certified as converged, and which as solved."""
        return np.bool_(self.reason is Reason.CONVERGED), np.bool_(self.reason in SOLVED)
