"""Random numbers inside kernels.

A rejection loop cannot say beforehand how many numbers it needs, and Numba takes longer to
unbox a NumPy generator than to draw a batch. So the caller's generator seeds a SplitMix64
counter (Steele, Lea and Flood, 2014), which a kernel advances with `splitmix.uniform`.
That gives multiples of 2⁻⁵³ below 1, so times a positive ``t`` they round to less than ``t``.
"""

import numpy as np
from numba import uint64

from ..._kernels.compile import Array, inline


def new_counter(rng: np.random.Generator) -> Array:
    return np.frombuffer(bytearray(rng.bytes(8)), "<u8").astype(np.uint64)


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
