"""The options of a call to `lsqr` or `lsmr`, and what they say about the caller's wishes."""

import math
import sys
from typing import Any, NamedTuple

from ..._checks.arguments import check_limit, check_nonnegative, check_real
from ..._checks.choices import METHODS
from ..._kernels.vectors import SINGLE_EPS
from ..._krylov.golub_kahan import Tolerances

# A looser tolerance, a lower limit or a lower conlim may be meant to regularise.
TIGHT, FEWEST_UNLIMITED, DEFAULT_CONLIM = 1e-6, 1000, 1e8
# The default limit: this many iterations for each column, or this many. SciPy's is often too low.
PER_COLUMN, AT_LEAST = 10, 10_000


class Request(NamedTuple):
    """The checked options. `name` is "lsqr" or "lsmr"."""

    name: str
    damp: float
    atol: float
    btol: float
    conlim: float
    limit: int | None
    calc_var: bool
    method: str | None

    @property
    def wants_solution(self) -> bool:
        """Whether nothing suggests that an early iterate is wanted."""
        is_tight = max(self.atol, self.btol) <= TIGHT
        return is_tight and not self.is_short and self.conlim >= DEFAULT_CONLIM

    @property
    def is_short(self) -> bool:
        return self.limit is not None and self.limit < FEWEST_UNLIMITED

    @property
    def allows_single(self) -> bool:
        """Whether the solve will end before it meets the rounding errors of single precision."""
        return self.is_short or min(self.atol, self.btol) >= SINGLE_EPS

    @property
    def may_leave(self) -> bool:
        """Whether a faster route is allowed. SciPy's iterates define the variances."""
        allowed = self.wants_solution if self.method is None else self.method != "lsqr"
        return allowed and not self.calc_var

    @property
    def names_preconditioner(self) -> bool:
        return self.method not in (None, "auto", "lsqr")

    def tolerances(self, m: int, n: int) -> Tolerances:
        if self.limit is not None:
            limit = min(self.limit, sys.maxsize)
        elif self.method == "lsqr":
            limit = 2 * n if self.name == "lsqr" else min(m, n)
        else:
            limit = max(PER_COLUMN * n, AT_LEAST)
        return Tolerances(self.atol, self.btol, self.conlim, limit)


def check_request(
    name: str, damp: Any, atol: Any, btol: Any, conlim: Any, limit: Any, calc_var: Any, method: Any
) -> Request:
    if not (conlim := check_real(conlim, "conlim")) >= 0:
        raise ValueError(f"conlim must not be negative, not {conlim}")
    if method is not None and not (isinstance(method, str) and method in METHODS):
        raise ValueError(f"method must be None or one of {METHODS}, not {method!r}")
    request = Request(
        name,
        check_nonnegative(abs(check_real(damp, "damp")), "damp"),  # Only its square counts.
        check_nonnegative(atol, "atol"),
        check_nonnegative(btol, "btol"),
        conlim or math.inf,
        _check_limit(limit, "iter_lim" if name == "lsqr" else "maxiter"),
        bool(calc_var),
        method,
    )
    if calc_var and request.names_preconditioner:
        raise ValueError(
            f"calc_var needs the iterates of plain LSQR, which method={method!r} does not give. "
            "Leave out method."
        )
    return request


def _check_limit(limit: Any, name: str) -> int | None:
    """As in SciPy, a fraction such as ``n / 4`` is rounded up."""
    if not isinstance(limit, int | None) and 0 < (number := check_real(limit, name)) < math.inf:
        limit = math.ceil(number)
    return check_limit(limit, name)
