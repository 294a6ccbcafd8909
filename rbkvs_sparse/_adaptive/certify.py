"""The test of success. `certify` alone grants it, from nothing but an iterate and a goal.

With ``D`` the lengths of the columns, an iterate is

- *converged* if the recomputed ``‖b - A x‖`` meets the tolerance;
- a *least-squares solution* if ``‖D⁻¹Aᴴr‖ ≤ 5e-11·‖r‖``, or if its estimated misfit meets the
  caller's tolerance for that and the gradient agrees.

Measuring by ``D`` makes the test the same in any units of ``x``. Three more conditions guard the
second verdict. Heavy rows make a column long and would hide the gradient of the light rows, so it
is also measured against the rows that hold the residual. Damping that shapes the answer must bound
its error. And a residual that may be nothing but rounding proves nothing.

A solve aims lower than this promise, and `distance` says how far it has to go.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.compile import Array
from .._kernels.vectors import EPS, SINGLE_EPS
from .._krylov.iteration import Iterate, Lanes, every, larger, negated, smaller, some, where
from .._linear.columns import Columns
from .._linear.map import LinearMap
from .constrained.equalities import Equalities
from .damping import damped, damped_distance, hidden_misfit
from .goal import ATTAINABLE, PROMISE, TINY, Goal, promised_ratio
from .measures import is_noise, is_trusted, light_gradient, unit_gradient

# Against the rows that hold the residual, the gradient may be this many times larger.
LIGHT_SLACK = 1e3
# A column that counts as zero may explain this many standard deviations of the residual by chance.
CHANCE = 6

_NEVER = np.float64(math.inf)


class Certificate(NamedTuple):
    """What has been proved, for each lane."""

    is_converged: Lanes
    is_solved: Lanes
    """Whether it is converged or a least-squares solution."""

    def only(self, lanes: Lanes) -> "Certificate":
        return Certificate(self.is_converged & lanes, self.is_solved & lanes)


class Distance(NamedTuple):
    """The factors by which four measures of an iterate must still fall, and the verdict."""

    residual: Lanes
    gradient: Lanes
    light: Lanes
    """The gradient of the light rows, which must pass along with `gradient`."""
    misfit: Lanes
    is_met: Lanes

    @property
    def flatness(self) -> Lanes:
        """That of the two gradients together. `light` is a loose bound until the other passes."""
        return where(self.gradient <= 1, larger(self.gradient, self.light), self.gradient)

    @property
    def least(self) -> Lanes:
        """Of those that would make it a least-squares solution."""
        return smaller(self.flatness, self.misfit)


def certify(goal: Goal, iterate: Iterate) -> Certificate:
    is_converged = iterate.size <= goal.tolerances.residual
    if every(is_converged):
        return Certificate(is_converged, is_converged)
    residual = iterate.size / goal.tolerances.misfit  # The misfit is never the larger.
    is_met = residual <= 1
    if not goal.is_consistent:
        is_met = _measure(goal, iterate, residual, is_aim=False).is_met
    return Certificate(is_converged, is_converged | is_met)


def certify_rounded(
    goal: Goal, certificate: Certificate, is_same: Lanes, is_nearest: Lanes
) -> Certificate:
    """What remains of a certificate for the numbers that the caller gets.

    Those are the start of `goal`, which has no damping rows. If it meets the tolerance, it is
    converged wherever the solve `is_nearest`, however that ended. Where `is_same`, they are the
    certified ones rounded to single precision at worst, which keeps a least-squares solution one.
    """
    is_converged = (certificate.is_solved | is_nearest) & (
        goal.start.size <= goal.tolerances.residual
    )
    stands = certificate.is_solved & negated(certificate.is_converged) & is_same
    return Certificate(is_converged, is_converged | stands)


def ignores_data(A: LinearMap, columns: Columns, r: Array) -> Lanes:
    """Whether a column that counts as zero may be data that would lower the residual.

    That is so if it is in doubt, or explains more of the residual than rounding would by chance.
    """
    cosines = np.where(columns.is_in_doubt, promised_ratio(A), CHANCE / math.sqrt(A.all_rows))
    gradient = A.adjoint_times(r)[columns.ignored].T
    return (abs(gradient) / (cosines * columns.ignored_lengths)).max(axis=-1) > A.data_norms(r)


def certify_constrained(goal: Goal, iterate: Iterate, equalities: Equalities) -> Certificate:
    """For one vector under constraints, whose weighted rows are among those of the `goal`.

    In those rows the residual must hold Lagrange multipliers, so that the gradient is that of the
    Lagrangian. It is never less than the gradient within the constraints.
    """
    return certify(goal, iterate).only(~violated(goal, equalities, iterate.x).any())


def violated(goal: Goal, equalities: Equalities, x: Array) -> Array:
    """A mask of the constraints that do not hold to rounding."""
    eps = SINGLE_EPS if goal.tolerances.is_single else EPS
    sizes = equalities.sizes(x, EPS * goal.b_norm / (goal.A.frobenius or math.inf))
    return ~(abs(equalities.error(x)) <= ATTAINABLE * eps * sizes)


def distance(goal: Goal, iterate: Iterate, with_gradient: bool = True) -> Distance:
    """From the aim. Without the gradient, which costs a product, all its digits count as wrong."""
    tolerances = goal.tolerances
    residual = iterate.size / (larger(tolerances.residual_aim, tolerances.misfit) + TINY)
    is_met = residual <= 1
    if goal.is_consistent or every(is_met):
        return Distance(residual, _NEVER, _NEVER, _NEVER, is_met)
    if not with_gradient:
        unknown = np.float64(1 / goal.needed_fall)
        return Distance(residual, unknown, unknown, _NEVER, is_met)
    found = _measure(goal, iterate, residual, is_aim=True)
    if some(is_kept := iterate.size <= tolerances.residual):  # No aim reaches below rounding.
        return found._replace(is_met=found.is_met | (is_kept & is_noise(goal, iterate, 2)))
    return found


def _measure(goal: Goal, iterate: Iterate, residual: Lanes, is_aim: bool) -> Distance:
    """The distance from the aim, or else from the promise."""
    A, size, tolerances = goal.A, iterate.size, goal.tolerances
    promise = promised_ratio(A)
    ratio = goal.aimed_ratio if is_aim else promise

    # The gradient, and what is allowed of it in the light rows.
    gradient = unit_gradient(iterate) / (ratio * size + TINY)
    allowed = LIGHT_SLACK * max(ratio, promise) * size
    if goal.damp is not None:
        if not A.is_rounded:
            gradient = larger(gradient, damped_distance(goal, iterate, is_aim))
        # Where damping bounds the error in x by the tolerance, nothing else is asked.
        found = damped(goal, iterate)
        enough = (tolerances.error_aim if is_aim else tolerances.error) * found.penalty
        gradient = smaller(gradient, found.error / enough)
        allowed = where(found.error <= enough, _NEVER, allowed)

    # The misfit, which allows the light rows more.
    misfit = _NEVER
    if some((tolerance := tolerances.misfit) > 0):
        misfit = _misfit(goal, iterate) / (tolerance + TINY)
        loose = larger(2 * tolerance, smaller(size / 100, 2 * LIGHT_SLACK * tolerance))
        allowed = where(misfit <= 1, larger(allowed, loose), allowed)

    # The guards, which are worked out only for a lane that would otherwise pass.
    is_near = (gradient <= 1) | (misfit <= 1)
    light = light_gradient(iterate, where(is_near, allowed, _NEVER)) / (allowed + TINY)
    if some(is_met := is_near & (light <= 1)):
        eps = where(unit_gradient(iterate) <= PROMISE * size, A.eps, A.precision)
        is_met = is_met & is_trusted(goal, iterate, eps) & negated(is_noise(goal, iterate))
    misfit = where(misfit <= 1, larger(misfit, light), misfit)
    return Distance(residual, gradient, light, misfit, is_met | (residual <= 1))


def _misfit(goal: Goal, iterate: Iterate) -> Lanes:
    """The gradient on unit columns is seldom more than twice it."""
    misfit = larger(iterate.misfit.size, unit_gradient(iterate) / 2)
    if goal.diagonal is None:
        return misfit
    return smaller(larger(misfit, hidden_misfit(goal, iterate)), damped(goal, iterate).error)
