"""A task within bounds: the box goes to the units of the iteration, and the answer comes back."""

from functools import partial
from typing import Any

import numpy as np

from .._adaptive.bounded import bounded
from .._adaptive.bounded.active_set import AT_ONCE, price_of
from .._adaptive.bounded.feasible import inside
from .._adaptive.candidates import QR
from .._adaptive.choose import Chooser, opening_with
from .._adaptive.fully import fully
from .._adaptive.goal import Goal
from .._adaptive.minimise import Layer, minimise
from .._adaptive.nearest import nearest
from .._adaptive.solve import Solve
from .._checks.arguments import scaled_number
from .._checks.bounds import Box
from .._checks.choices import Options
from .._kaczmarz.projection import Projection
from .._kernels.compile import Array
from .._kernels.vectors import norm
from .._krylov.iteration import Iteration
from .._linear.transforms import AugmentedColumns
from .setup import Setup
from .task import Task, is_solved_fully, papers_method, pass_limit


class BoundedTask(Task):
    """For one vector, or a block that shares a dense factor. The other arguments are `Task`'s."""

    def __init__(self, box: Box, setup: Setup, b: Array, *others: Any) -> None:
        self._box = box if b.ndim == 1 else Box(box.lower[:, None], box.upper[:, None])
        self._zero = np.zeros((len(box.lower), *b.shape[1:]))
        super().__init__(setup, b, *others)

    def residual_norm(self) -> float:
        return scaled_number(norm(self._setup.A.residual(self._b, self._current())), self._exponent)

    def _first(self, x0: Array | None) -> Array | None:
        first = self._box.clip(self._zero if x0 is None else x0)
        return None if x0 is None and not first.any() else first

    def _begin(
        self, goal: Goal, options: Options, method: Chooser | np.random.Generator
    ) -> Iteration:
        setup, x0, transform = self._setup, self._x0, self._transform
        self._scaled = box = self._box.scaled(setup.exponent - self._exponent)
        if setup.damp is not None and x0 is not None:  # The unknown is then x - x0.
            box = Box(box.lower - x0, box.upper - x0)
        if isinstance(transform, AugmentedColumns):
            box = _augmented(box, transform)
        self._own = box
        if not isinstance(method, Chooser):
            projection = Projection(box, isinstance(transform, AugmentedColumns))
            return papers_method(setup, goal, options, method, projection)
        return self._solve(goal, options, method)

    def _solve(self, goal: Goal, options: Options, chooser: Chooser) -> Solve:
        box = self._own
        layers = partial(within(box, self._setup, options), goal, goal.start, chooser)
        return Solve(layers, inside(goal, box, goal.start), pass_limit(options, len(box.lower)))

    def _current(self) -> Array:
        """An unknown that the iteration has on a bound is put exactly on it."""
        y, (lower, upper), n = self.iteration.solution(), self._scaled, len(self._box.lower)
        x = self._scaled.clip(self._transform.solution(y, self._x0))
        return np.select(
            [(y <= self._own.lower)[:n], (y >= self._own.upper)[:n]], [lower, upper], x
        )

    def _to_caller(self, x: Array) -> Array:
        out = super()._to_caller(x)
        return (
            out
            if out is x and self._box.holds(x)
            else self._box.rounded_inward(self._dtype).clip(out)
        )


def bounded_block_chooser(setup: Setup, columns: int) -> Chooser | None:
    """One for so many right-hand sides at once, if they are to share a dense factor."""
    problem = setup.problem
    if setup.method != "auto" or problem.M is not None or price_of(problem, columns) > AT_ONCE:
        return None
    return opening_with(QR, problem, setup.choices.least_norm)


def within(box: Box, setup: Setup, options: Options) -> Layer:
    """The layers that solve a problem within bounds."""
    least_norm = partial(nearest, minimise) if setup.choices.least_norm else None
    layers = partial(bounded, minimise, least_norm, box)
    return partial(fully, layers) if is_solved_fully(setup, options) else layers


def _augmented(box: Box, transform: AugmentedColumns) -> Box:
    """The box in the units of the transform, with no bounds on the unknowns that it adds."""
    units = 1.0 if transform.units is None else transform.units
    unbounded = np.full(transform.A.shape[1] - len(box.lower), np.inf)
    with np.errstate(over="ignore"):
        return Box(np.r_[box.lower / units, -unbounded], np.r_[box.upper / units, unbounded])
