"""SplitMix64. Unlike a NumPy stream it costs nothing to seed, and will never change."""

import numpy as np

from .compile import Array, inline, kernel

# Steps of this length round a circle spread evenly, and fall in step with no period.
GOLDEN = 0.6180339887498949


@inline
def uniform(state: Array) -> float:
    """The next number in [0, 1) of the stream whose state is one unsigned 64-bit integer."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    return np.int64(mixed(state[0]) >> np.uint64(11)) * 2.0**-53


@inline
def mixed(z: np.uint64) -> np.uint64:
    """A hash, in which every bit depends on every bit of `z`."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def probe_vector(length: int, dtype: np.dtype, state: Array | None = None) -> Array:
    """A fixed vector with no structure that a matrix could share, and parts within ±1.

    Calls that share a `state` give a sequence of such vectors.
    """
    out = np.empty(length, dtype)
    _fill(out.view(np.float64), np.zeros(1, np.uint64) if state is None else state)
    return out


@kernel
def _fill(out: Array, state: Array) -> None:
    for j in range(len(out)):
        out[j] = 2.0 * uniform(state) - 1.0
