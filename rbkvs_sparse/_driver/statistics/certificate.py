"""One certificate for variances, covariances and leverages, measured against the matrix itself.

Let ``B`` be the weighted matrix above its damping rows. All three are entries of ``C H Cᴴ``, where
the rows of ``C`` lie in the row space of ``B``, and ``H`` is any generalised inverse of ``BᴴB``.
A factor gives ``H = T Tᴴ``, and with it the hat matrix ``P = B H Bᴴ``. Suppose that

1. ``P`` is within ``δ`` of an orthogonal projection, and
2. it keeps all the range of ``B``: what a fit leaves of a random ``x`` is a null vector.

Then every diagonal entry has a relative error of at most ``δ``, and every other entry that share of
the root of its two diagonal entries. The null vector also shows which unknowns are undetermined.
`whitens` or `projects` tests the first condition, and `find_null_vector` the second.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._cholesky import ExtendedFactor, Factor
from ..._kernels.compile import Array, kernel
from ..._kernels.lanes import LANES, get, put
from ..._kernels.loops import keep_loops_plain
from ..._kernels.splitmix import probe_vector
from ..._kernels.vectors import EPS, norm
from ..._linear.map import LinearMap

# The relative error that is promised.
ACCURACY = 1e-4
# Below this singular value of unit columns, rounding the entries changes a variance by `ACCURACY`.
RESOLUTION = 1e-12
# A random vector has less than this along a given direction about as rarely as this.
UNLUCKY = 1e-4
# Steps of the power method. More would accept an error nearer to the tolerance.
POWER_STEPS = 8
# Each step of refinement gains four digits or more, so these reach the level of rounding.
REFINEMENTS = 5
# A singular value of unit columns within this many roundings is zero, and so is an entry of a null
# vector within this many times its error.
NULL_ROUNDINGS = 4
# A null vector may leave this many roundings of its terms over all rows.
TERM_ROUNDINGS = 2
# It may leave this many in a single row, where chance plays a larger part.
ROW_ROUNDINGS = 100
# The factor by which an estimated error must be below what is allowed.
MARGIN = 10
# On unit columns, other rows round away an entry of a null vector below this share of the largest.
FAINTEST = EPS**1.5
# Where heavy rows can make a dependence fainter than this, it may be lost among the errors.
LEAST_INVOLVED = 1e-9


@dataclass(frozen=True)
class Root:
    """``T = Wᴴ``, for a factor ``W`` of ``BᴴB`` in which some pivots are as good as infinite."""

    factor: Factor | ExtendedFactor
    pivots: Array
    anchored: Array
    """The unknowns of those pivots, which are held at zero."""

    def times(self, z: Array) -> Array:
        self.factor.backward(z, x := np.empty_like(z))
        x[self.anchored] = 0
        return x

    def adjoint_times(self, x: Array) -> Array:
        self.factor.forward(x, z := np.empty_like(x))
        z[self.pivots] = 0
        return z

    def fit(self, B: LinearMap, y: Array) -> Array:
        """The ``x`` that is zero where it is anchored, and brings ``B x`` nearest ``y``."""
        return self.times(self.adjoint_times(B.adjoint_times(y)))


def whitens(B: LinearMap, lengths: Array, T: Root, tolerance: float) -> bool:
    """Whether ``I - (B T)ᴴ B T`` is below the tolerance, apart from the anchors.

    The products round as the entries of ``B`` were rounded, so the test also fails where that
    rounding alone would spoil the answer.
    """
    # Selected inversion loses a rounding of the largest variance, even from an exact factor.
    largest = ACCURACY / (MARGIN * EPS) if isinstance(T.factor, Factor) else math.inf

    def defect(z: Array) -> Array | None:
        z[T.pivots] = 0
        x = T.times(z)
        if not abs(lengths * x).max() <= math.sqrt(largest):
            return None
        return z - T.adjoint_times(B.adjoint_times(B.times(x)))

    return _is_small(defect, probe_vector(B.shape[1], B.dtype), tolerance)


def projects(B: LinearMap, T: Root, leak: float) -> bool:
    """Whether each eigenvalue of ``P`` is nearly 1, or else below `leak`. It takes more products
    than `whitens`, but needs no anchors: a slight shift may stand in for them."""

    def defect(power: int, y: Array) -> Array:
        """``(I - P)ᵖ P y``. The higher power is blind to the eigenvalues near 1."""
        y = B.times(T.fit(B, y))
        for _ in range(power):
            y = y - B.times(T.fit(B, y))
        return y

    return all(
        _is_small(partial(defect, power), probe_vector(B.shape[0], B.dtype), tolerance)
        for power, tolerance in ((1, ACCURACY / 2), (2, leak))
    )


def _is_small(E: Callable[[Array], Array | None], z: Array, tolerance: float) -> bool:
    """Whether a Hermitian map, which returns None to give up, has a norm below the tolerance.

    ``‖Eᵏ z‖`` is at least ``‖E‖ᵏ`` times the part of ``z`` along the worst direction (Dixon 1983).
    """
    bound = 1 / UNLUCKY
    for step in range(POWER_STEPS):
        if (image := E(z)) is None:
            return False
        size = norm(image)
        if (bound := bound * size / tolerance) <= 1:
            return True
        if not size < (tolerance if step > 1 else math.inf):
            return False
        z = image / size
    return False


def find_null_vector(B: LinearMap, lengths: Array, T: Root, sizes: Array) -> Array | None:
    """What a fit leaves of random entries of these `sizes`, or None unless that is a null vector.

    The test holds in each row, so that light rows count beside heavy ones, and damping counts
    however slight it is.
    """
    x, suspects = np.zeros(len(lengths), B.dtype), np.flatnonzero(sizes)
    draws = probe_vector(len(suspects), B.dtype)
    x[suspects] = (draws + draws / abs(draws)) * sizes[suspects]  # None may be faint by chance.
    if not (x.any() and (r := B.times(x)).any()):
        return x
    for _ in range(REFINEMENTS):
        x -= T.fit(B, r)
        r, rounding = B.times(x), B.precision * _terms(B, x)
        is_null = norm(r) <= TERM_ROUNDINGS * norm(rounding)
        if is_null and (abs(r) <= ROW_ROUNDINGS * rounding).all():
            return x
    if not is_null:
        return None
    # A row may hold nothing but errors, or take a share of the rounding of other rows. That share
    # is capped, for heavy rows would otherwise excuse anything in the light ones.
    # The product of r with Bᴴ is rounded too, and that may be all that a damping row holds.
    noise = EPS * abs(r).max() * lengths * probe_vector(len(x), B.dtype)
    errors = _errors(B, lengths, T, x) + ROW_ROUNDINGS * abs(T.times(T.adjoint_times(noise)))
    is_involved = _terms(B, x * (abs(x) > errors)) > 0
    cap = max(B.precision, RESOLUTION / MARGIN) * _terms(B, abs(lengths * x).max() / lengths)
    share = abs(B.times(_perturbations(B, T, rounding))).max(axis=1).clip(max=cap)
    return None if (abs(r) > ROW_ROUNDINGS * (rounding + share))[is_involved].any() else x


def find_undetermined(
    B: LinearMap, lengths: Array, T: Root, nulls: list[Array], m: int
) -> Array | None:
    """A mask of the unknowns that these null vectors involve by more than their errors.

    Among the `m` rows of data, a dependence through light ones is as faint as they are beside the
    heavy ones. If that is very faint, and the errors of some unknown could hide it, the answer is
    None.
    """
    is_undetermined, hidden = np.zeros(len(lengths), bool), np.full(len(lengths), np.inf)
    if not (nulls := [x for x in nulls if x.any()]):
        return is_undetermined
    for x in nulls:
        errors = _errors(B, lengths, T, x)
        is_undetermined |= abs(x) > errors
        hidden = np.minimum(hidden, lengths * errors / abs(lengths * x).max())
    # A row that is lighter than the least singular value takes no part.
    least = 1 / norm(lengths * T.times(probe_vector(len(lengths), B.dtype)))
    if least >= LEAST_INVOLVED:
        return is_undetermined
    # Nor need any but the heaviest, one for each unknown.
    rows = np.sort(_terms(B, 1 / lengths)[:m])[-len(lengths) :]
    faintest = max(rows.min(initial=np.inf, where=rows > 0) / (rows[-1] or 1.0), least)
    is_in_doubt = faintest < LEAST_INVOLVED and (hidden[~is_undetermined] > faintest).any()
    return None if is_in_doubt else is_undetermined


def _errors(B: LinearMap, lengths: Array, T: Root, x: Array) -> Array:
    """A bound on those of the entries of a null vector.

    A determined unknown is a combination ``yᴴB`` of the rows, so its entry is ``yᴴ(B x)``. Random
    signs on ``B x`` give the size of that sum but for a factor of at most ``√m``. The rounding of
    the entries, which a fit may hide, is random already.
    """
    terms = _terms(B, x)
    sizes = math.sqrt(B.shape[0]) * (abs(B.times(x)) + EPS * terms) + B.entry_eps * terms
    bounds = NULL_ROUNDINGS * abs(_perturbations(B, T, sizes)).max(axis=1)
    return np.maximum(bounds, FAINTEST * abs(lengths * x).max() / lengths)


def _perturbations(B: LinearMap, T: Root, sizes: Array) -> Array:
    """Samples of how far a fit moves when each row of its data is off by so much."""
    signs = probe_vector(len(sizes) * LANES, B.dtype).reshape(-1, LANES)
    signs *= sizes[:, None]
    return T.fit(B, signs)


def _terms(B: LinearMap, x: Array) -> Array:
    """``|B| |x|``, to which the rounding of ``B x`` is in proportion."""
    terms, sizes = np.empty(B.shape[0]), abs(x)
    for block, place in B.row_blocks():
        _sum_magnitudes(*block.rows, sizes, terms[place])
    return terms


@kernel
def _sum_magnitudes(
    indptr: Array, indices: Array | None, data: Array, x: Array, out: Array
) -> None:
    keep_loops_plain()
    for i in range(len(out)):
        start, total = get(indptr, i), 0.0
        for p in range(start, get(indptr, i + 1)):
            total += abs(get(data, p)) * get(x, p - start if indices is None else get(indices, p))
        put(out, i, total)
