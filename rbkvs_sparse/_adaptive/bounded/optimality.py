"""The stopping test within bounds.

A bound *binds* if the unknown lies on it and the gradient points outward. The Karush-Kuhn-Tucker
conditions say that the gradient vanishes wherever no bound binds. So the usual test applies, with
all its guards, once the binding entries of the gradient are set to zero.
"""

from functools import cached_property

import numpy as np

from ..._checks.bounds import Box
from ..._kernels.compile import Array
from ..._kernels.vectors import norm
from ..._krylov.iteration import Iterate
from ..._linear.map import LinearMap
from ..stopping import StoppingTest, Tolerances


class Feasible(Iterate):
    """An iterate inside the box."""

    def __init__(self, A: LinearMap, box: Box, x: Array, r: Array) -> None:
        super().__init__(A, x, r)
        self.box = box

    def with_residual(self, r: Array) -> "Feasible":
        return Feasible(self.A, self.box, self.x, r)

    @cached_property
    def descent(self) -> Array:
        """``Aᴴr``, whether or not the bounds allow a step along it."""
        return self.A.adjoint_times(self.r)

    @cached_property
    def is_binding(self) -> Array:
        (lower, upper), x, descent = self.box, self.x, self.descent
        return ((x <= lower) & (descent <= 0)) | ((x >= upper) & (descent >= 0))

    @cached_property
    def is_interior(self) -> Array:
        return (self.box.lower < self.x) & (self.x < self.box.upper)

    @cached_property
    def gradient(self) -> Array:
        """The projected gradient."""
        return np.where(self.is_binding, 0.0, self.descent)

    def slope(self, where: Array) -> float:
        """The norm of these entries of `descent`, on unit columns."""
        return norm(self.A.columns.scales[where] * self.descent[where])


class BoundedTest(StoppingTest):
    """Measures iterates of ``A x = b`` inside the box, from the point of it nearest `x0`."""

    start: Feasible

    def __init__(
        self, A: LinearMap, b: Array, box: Box, x0: Array | None, tolerances: Tolerances
    ) -> None:
        self.box = box
        start = box.clip(np.zeros(A.shape[1]) if x0 is None else x0)
        super().__init__(A, b, A.data_norms(b), start, tolerances)
        self.measure_columns()

    def measure(self, x: Array) -> Feasible:
        return Feasible(self._A, self.box, x, self._A.residual(self._b, x))

    def arrive(self, start: Feasible, x: Array, image: Array) -> Feasible:
        """The iterate at `x`, after a step that added `image` to ``A x``."""
        if not self.carries:
            return self.measure(x)
        following = Feasible(self._A, self.box, x, start.r - image)
        following.is_carried = True
        return following

    def blur(self, iterate: Feasible, step: Array) -> float:
        """How much of a fall in ``‖r‖²`` along this step could be rounding."""
        size = norm(self._A.columns.lengths * step)
        return self.floor(iterate, 0) ** 2 + self._A.eps * iterate.residuals[0] * size
