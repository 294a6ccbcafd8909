"""Checking a size or a rank, where a float is more likely a misplaced argument than a count."""

import operator
from typing import Any

from .arguments import check_count


def check_integer(value: Any, name: str, least: int) -> int:
    """Like `check_count`, but for integer types only."""
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}") from None
    return check_count(value, name, least)
