"""The best step and momentum at each pass: conjugate gradients on ``min ‖g - K y‖``.

A scheme supplies ``K``. The recurrence is Golub and Kahan's, as in LSQR: the iterates are those
of CGLS, but both products of a pass can share one trip through the matrix. ``u`` and ``v`` are
stored with their lengths ``beta`` and ``alpha``, which spares a loop over each. A pass is

1. the scheme's part: ``u = FORWARD·K v - KEEP·u``, ``SQUARES = ‖u‖²`` and ``z = Kᴴ u``;
2. `accelerate`.
"""

import math

import numpy as np

from .._kernels.compile import Array, inline, kernel, vector_kernel
from .._kernels.lanes import abs2, get, put, zero

# The rows of the table of scalars, which has a column for each right-hand side.
(
    RESIDUAL,  # ‖g - K y‖
    RATIO,  # ‖Kᴴ(g - K y)‖ / ‖g - K y‖
    FROBENIUS,  # From below: ‖K‖_F²,
    INVERSE_FROBENIUS,  # ‖K⁺‖_F²,
    SPECTRAL,  # ‖K‖₂²
    INVERSE_SPECTRAL,  # and ‖K⁺‖₂².
    RESIDUAL_GOAL,
    RATIO_GOAL,
    _LEAST_RATIO,
    FORWARD,  # 1 / alpha, or 0 once the lane is exhausted
    KEEP,  # alpha / beta
    SQUARES,
    W_SQUARES,
    STEP,
    MOMENTUM,
    RHO,
    _RHO_BAR,
    _BETA,
    _Z_GAIN,
    _V_GAIN,
    _FIELDS,
) = range(21)

# A lane this far past its goal stops moving while it waits for the others. Going on would in the
# end amplify rounding errors; stopping sooner would force a restart when the goal is revised.
OVERSHOOT = 1e-3
# So does a lane whose ratio is this small a share of ‖K‖. Were K singular, the next thing that it
# would do is divide by a singular value made of rounding.
LEAST_RATIO = 1e-13

# The table, the same as a vector or panel, and the vectors u, v, z, w and y.
State = tuple[Array, Array, Array, Array, Array, Array, Array]


class Krylov:
    """The state of one unbroken run, from ``y = 0``. It takes over ``u = g`` and ``v = Kᴴ g``.

    `norm` is about ``‖K‖₂``, from below, and `eps` the precision of a product if it is poor.
    """

    def __init__(
        self, u: Array, v: Array, lengths: list[float], norm: float = 1.0, eps: float = 0.0
    ) -> None:
        self.table = table = np.zeros((_FIELDS, len(lengths)))
        scalars = table if u.ndim == 2 else table.ravel()
        scalars[RESIDUAL] = lengths if u.ndim == 2 else lengths[0]
        z, self.w, self.y = (np.zeros(v.shape, v.dtype) for _ in range(3))
        self.state: State = (table, scalars, u, v, z, self.w, self.y)
        _begin(table, scalars, v, norm, max(eps, LEAST_RATIO))

    def estimates(self) -> list[list[float]]:
        """The residual norms and the gradient ratios, in the scheme's own weighting."""
        return self.table[: RATIO + 1].tolist()

    def aim(self, lane: int, residual: float, ratio: float) -> None:
        self.table[RESIDUAL_GOAL, lane] = residual
        self.table[RATIO_GOAL, lane] = ratio

    def halt(self, lane: int) -> None:
        self.table[[FORWARD, KEEP, MOMENTUM], lane] = 0.0

    def is_exhausted(self, lane: int) -> bool:
        return not self.table[FORWARD, lane]


@inline
def _reciprocal(value: float) -> float:
    return 1.0 / value if 0.0 < value < math.inf else 0.0


@vector_kernel
def _begin(table: Array, scalars: Array, v: Array, norm: float, least_ratio: float) -> None:
    for lane in range(table.shape[1]):
        table[_Z_GAIN, lane] = _reciprocal(table[RESIDUAL, lane])
    gain, squares = get(scalars, _Z_GAIN), zero(scalars)
    for j in range(len(v)):
        put(v, j, gain * get(v, j))
        squares += abs2(get(v, j))
    put(scalars, SQUARES, squares)
    for lane in range(table.shape[1]):
        table[RATIO, lane] = table[_RHO_BAR, lane] = alpha = math.sqrt(table[SQUARES, lane])
        table[SPECTRAL, lane], table[_LEAST_RATIO, lane] = norm * norm, least_ratio
        if least_ratio * norm < alpha < math.inf:
            table[FORWARD, lane], table[KEEP, lane] = 1.0 / alpha, alpha * table[_Z_GAIN, lane]


@kernel
def accelerate(state: State, log: Array, entry: int) -> bool:
    """Move ``y``, clear ``z`` and log the residual. Returns whether every lane is at its goal."""
    table, scalars, _, v, z, w, y = state
    choose_step(table)
    move(scalars, v, z, w, y)
    arrived = choose_momentum(table)
    put(log, entry, get(scalars, RESIDUAL))
    return arrived


@kernel
def choose_step(table: Array) -> None:
    for lane in range(table.shape[1]):
        table[_BETA, lane] = beta = math.sqrt(table[SQUARES, lane])
        rho_bar = table[_RHO_BAR, lane]
        table[RHO, lane] = rho = math.sqrt(rho_bar * rho_bar + beta * beta)
        moving = table[FORWARD, lane] > 0.0
        table[STEP, lane] = (rho_bar / rho) * (table[RESIDUAL, lane] / rho) if moving else 0.0
        table[_Z_GAIN, lane] = _reciprocal(beta)
        table[_V_GAIN, lane] = beta * table[FORWARD, lane]


@vector_kernel
def move(scalars: Array, v: Array, z: Array, w: Array, y: Array) -> None:
    """All the work on the vectors, in one loop. Leaves ``‖v‖²`` in SQUARES."""
    forward, momentum, step = get(scalars, FORWARD), get(scalars, MOMENTUM), get(scalars, STEP)
    z_gain, v_gain = get(scalars, _Z_GAIN), get(scalars, _V_GAIN)
    v_squares = w_squares = zero(scalars)
    for j in range(len(v)):
        direction = forward * get(v, j) - momentum * get(w, j)
        following = z_gain * get(z, j) - v_gain * get(v, j)
        put(w, j, direction)
        put(y, j, get(y, j) + step * direction)
        put(v, j, following)
        put(z, j, zero(z))
        w_squares += abs2(direction)
        v_squares += abs2(following)
    put(scalars, SQUARES, v_squares)
    put(scalars, W_SQUARES, w_squares)


@kernel
def choose_momentum(table: Array) -> bool:
    arrived = True
    for lane in range(table.shape[1]):
        if table[FORWARD, lane] > 0.0:
            arrived &= _rotate(table, lane)
    return arrived


@inline
def _rotate(table: Array, lane: int) -> bool:
    """The plane rotation that updates the QR factors of the bidiagonal matrix."""
    alpha, rho = math.sqrt(table[SQUARES, lane]), table[RHO, lane]
    cosine, sine = table[_RHO_BAR, lane] / rho, table[_BETA, lane] / rho
    table[_RHO_BAR, lane] = -cosine * alpha
    inverse = table[W_SQUARES, lane] / (rho * rho)
    table[FROBENIUS, lane] += rho * rho + (sine * alpha) ** 2
    table[INVERSE_FROBENIUS, lane] += inverse
    table[SPECTRAL, lane] = max(table[SPECTRAL, lane], rho * rho)
    table[INVERSE_SPECTRAL, lane] = max(table[INVERSE_SPECTRAL, lane], inverse)
    table[RESIDUAL, lane] = residual = sine * table[RESIDUAL, lane]
    table[RATIO, lane] = ratio = abs(cosine) * alpha
    residual_goal, ratio_goal = table[RESIDUAL_GOAL, lane], table[RATIO_GOAL, lane]
    least = table[_LEAST_RATIO, lane] * math.sqrt(table[SPECTRAL, lane])
    least = max(least, OVERSHOOT * ratio_goal)
    moving = residual > OVERSHOOT * residual_goal and least < ratio < math.inf
    table[FORWARD, lane] = 1.0 / alpha if moving else 0.0
    table[KEEP, lane] = alpha * table[_Z_GAIN, lane] if moving else 0.0
    table[MOMENTUM, lane] = sine * alpha / rho if moving else 0.0
    return not moving or residual <= residual_goal or ratio <= ratio_goal
