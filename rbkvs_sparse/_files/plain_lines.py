"""A check that every line of a text holds so many plain numbers, at a fraction of parsing's cost.

It matches a regular expression on all lines at once. A set of positions is a mask with one bit
for each byte, and every line has one marker in such a mask. A shift moves each marker over one
character, and the carry of an addition moves it over a whole run of them.
"""

from functools import reduce

import numpy as np

from .._kernels.compile import Array


def count(lines: bytes, indices: int, values: int) -> int | None:
    """The number of lines, if each has `indices` whole numbers and then `values` like -1.5e+3.

    None is no verdict: a comment, a rarer spelling or a very long word gives it too.
    """
    text = np.frombuffer(lines, np.uint8)
    # One array serves every comparison, since a new one would cost more than filling it.
    flags = np.zeros(64 * (text.size // 64 + 1), bool)

    def where(compare: np.ufunc, character: int) -> Array:
        compare(text, character, out=flags[: text.size])
        return np.packbits(flags, bitorder="little").view("<u8")

    def any_of(characters: bytes) -> Array:
        found = (where(np.equal, character) for character in characters if character in lines)
        return reduce(np.bitwise_or, found, np.zeros(flags.size // 64, "<u8"))

    digit, end = where(np.greater_equal, ord("0")) & where(np.less_equal, ord("9")), any_of(b"\n")
    blank, point, minus, letter = map(any_of, (b" \t", b".", b"-", b"eE"))
    sign = minus | any_of(b"+")

    at = _one(end, end)
    at[0] |= 1
    at = _any(at, blank)
    for word in range(indices + values):
        if word:
            at = _any(at & blank, blank)
        if word < indices:
            at = _any(at & digit, digit)
            continue
        at = _optional(at, minus)
        whole = _optional(_any(at & digit, digit), point)
        at = _any(whole | _one(at, point) & digit, digit)
        at = at & ~letter | _any(_optional(_one(at, letter), sign) & digit, digit)
    at = _optional(_any(at, blank), any_of(b"\r"))
    matched = lines.endswith(b"\n") and np.array_equal(at & end, end)
    return int(np.bitwise_count(end).sum()) if matched else None


def _one(at: Array, kind: Array) -> Array:
    """The markers that stand on a character of this kind, moved past it."""
    at = at & kind
    moved = at << 1
    moved[1:] |= at[:-1] >> 63
    return moved


def _optional(at: Array, kind: Array) -> Array:
    return at & ~kind | _one(at, kind)


def _any(at: Array, kind: Array) -> Array:
    """Every marker, moved past the run that it stands on. A run across a whole word loses it."""
    total = at + kind
    total[1:] += total[:-1] < kind[:-1]
    return total & ~kind
