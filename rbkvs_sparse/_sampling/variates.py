"""Random numbers inside kernels.

A rejection loop cannot say beforehand how many numbers it needs, and Numba takes longer to
unbox a NumPy generator than to draw a batch. So the caller's generator seeds a SplitMix64
counter (Steele, Lea and Flood, 2014), which a kernel advances by itself.
"""

import numpy as np
from numba import int64, uint64

from .._compile import Array, inline


def new_counter(rng: np.random.Generator) -> Array:
    return np.frombuffer(bytearray(rng.bytes(8)), "<u8").astype(np.uint64)


@inline
def uniform(counter: Array) -> float:
    """A multiple of 2⁻⁵³ in [0, 1). Times a positive ``t``, it rounds to less than ``t``."""
    z = counter[0] + uint64(0x9E3779B97F4A7C15)
    counter[0] = z
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return int64((z ^ (z >> uint64(31))) >> uint64(11)) * 2.0**-53


@inline
def first_above(ascending: Array, low: int, high: int, value: float) -> int:
    """The first index in ``low..high`` whose entry exceeds the value, or else ``high``.

    The inequality is strict, so an item of zero weight in a cumulative table is never found.
    """
    while low < high:
        middle = (low + high) >> 1
        above = ascending[uint64(middle)] > value
        low, high = (low if above else middle + 1), (middle if above else high)
    return low
