"""A check that every line of a text holds so many plain numbers, at a fraction of parsing's cost.

It is a finite automaton, which takes one look-up in a table for each byte.
"""

from functools import cache

import numpy as np

from .._kernels.compile import Array, kernel

# Each look-up waits for the last, so this many stretches of the text are read side by side.
_STRETCHES = 8
_REJECTED, _LINE_START, _SEEKING = range(3)
_DIGIT, _BLANK, _NEWLINE = b"0123456789", b" \t", ord("\n")

# The moves within a word: from a state, on these characters, to a state. A word may end in the
# states that are listed after them.
_INDEX = [("before", _DIGIT, "whole"), ("whole", _DIGIT, "whole")], ["whole"]
_REAL = (
    [
        ("before", b"-", "sign"),
        *((state, _DIGIT, "whole") for state in ("before", "sign", "whole")),
        *((state, b".", "point") for state in ("before", "sign")),
        ("whole", b".", "fraction"),
        *((state, _DIGIT, "fraction") for state in ("point", "fraction")),
        *((state, b"eE", "letter") for state in ("whole", "fraction")),
        ("letter", b"+-", "exponent's sign"),
        *((state, _DIGIT, "exponent") for state in ("letter", "exponent's sign", "exponent")),
    ],
    ["whole", "fraction", "exponent"],
)


def count(lines: bytes, indices: int, values: int) -> int | None:
    """The number of lines, if each has `indices` whole numbers and then `values` like -1.5e+3.

    None is no verdict: a comment or a rarer spelling gives it too.
    """
    text = np.frombuffer(lines, np.uint8)
    states = np.array([_LINE_START] + [_SEEKING] * (_STRETCHES - 1), np.uint64)
    matched = lines.endswith(b"\n") and _accepts(text, _automaton(indices, values), states)
    return int(np.count_nonzero(text == _NEWLINE)) if matched else None


@cache
def _automaton(indices: int, values: int) -> Array:
    """The next state, by state and byte."""
    table = np.full((256, 256), _REJECTED, np.uint8)
    table[_SEEKING], table[_SEEKING, _NEWLINE] = _SEEKING, _LINE_START
    numbers = {(0, "before"): _LINE_START}

    def move(source: tuple[int, str], characters: bytes, target: tuple[int, str]) -> None:
        i, j = (numbers.setdefault(state, len(numbers) + _SEEKING) for state in (source, target))
        table[i, list(characters)] = j

    words = [_INDEX] * indices + [_REAL] * values
    for word, (moves, ends) in enumerate(words):
        move((word, "before"), _BLANK, (word, "before"))
        for source, characters, target in moves:
            move((word, source), characters, (word, target))
        for end in ends:
            move((word, end), _BLANK, (word + 1, "before"))
    after, carriage = (len(words), "before"), (len(words), "carriage return")
    move(after, _BLANK, after)
    for complete in after, *((len(words) - 1, end) for end in words[-1][1]):
        move(complete, b"\r", carriage)
        move(complete, b"\n", (0, "before"))
    move(carriage, b"\n", (0, "before"))
    return table.ravel()


@kernel
def _accepts(text: Array, table: Array, states: Array) -> bool:
    # A stretch seeks its first line end, and the stretch before it reads on up to there.
    length = text.size // _STRETCHES
    for i in range(length):
        for k in range(_STRETCHES):
            states[k] = table[states[k] << np.uint64(8) | text[np.uint64(k * length + i)]]
    for k in range(_STRETCHES):
        for i in range((k + 1) * length, text.size):
            states[k] = table[states[k] << np.uint64(8) | text[i]]
            if text[i] == _NEWLINE and k < _STRETCHES - 1:
                break
        if states[k] == _REJECTED:
            return False
    return True
