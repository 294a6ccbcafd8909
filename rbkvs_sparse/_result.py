"""What a solve returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any

from ._kernels.compile import Array

Stages = tuple[tuple[str, int], ...]


class Reason(StrEnum):
    """Why a solve ended. Each member equals its value, so ``reason == "converged"`` works."""

    CONVERGED = "converged"
    """The recomputed residual meets the tolerance (``info == 0``)."""
    LEAST_SQUARES = "least_squares"
    """No ``x`` meets the tolerance, and this one minimises the residual (``info == 0``)."""
    MAXITER = "maxiter"
    """The limit on passes was reached (``info > 0``)."""
    CALLBACK = "callback"
    """The callback raised `StopIteration` (``info > 0``)."""
    STAGNATED = "stagnated"
    """Rounding allows no further progress (``info > 0``)."""
    INCONSISTENT = "inconsistent"
    """The constraints contradict each other, or the paper's method stalled on a system that has
    no exact solution (``info > 0``)."""
    DIVERGED = "diverged"
    """The paper's method diverged (``info < 0``)."""
    BREAKDOWN = "breakdown"
    """A product or the answer itself was not finite (``info < 0``)."""


SOLVED = Reason.CONVERGED, Reason.LEAST_SQUARES

_BY_GRAVITY = list(Reason)
_MESSAGES = {
    Reason.CONVERGED: "The residual meets the tolerance.",
    Reason.LEAST_SQUARES: "x is a least-squares solution, with any weights, damp and bounds.",
    Reason.MAXITER: "Stopped at the limit on passes. Raise maxiter, or continue with x0=x.",
    Reason.CALLBACK: "Stopped by the callback. To continue, pass x0=x.",
    Reason.STAGNATED: (
        "Rounding allows no further progress. x has the least residual found, and residual_norm "
        "can be trusted, but x may be far from the minimiser where A is nearly singular. Loosen "
        "rtol, set fit_rtol, use double precision, or regularise with damp."
    ),
    Reason.INCONSISTENT: (
        "Stalled: the system is inconsistent, and the paper's method cannot reach its "
        "least-squares solution. Use beta=None."
    ),
    Reason.DIVERGED: "Diverged; x is the best iterate. Try a smaller beta, or beta=None.",
    Reason.BREAKDOWN: (
        "Broke down on a value that is not finite; x is the best finite iterate. Check that A "
        "gives finite products, and that the solution fits the dtype."
    ),
}


@dataclass(eq=False, slots=True)
class Result:
    """The outcome of a solve. It unpacks as ``x, info``, like the result of SciPy's ``cg``.

    Attributes
    ----------
    x : ndarray
        The solution: ``(n,)``, or ``(n, k)`` for ``k`` right-hand sides.
    reason : Reason
        Why the solve ended. For several right-hand sides, the worst of their reasons.
    method : str
        What ran, in words for people; the wording may change between releases.
    iterations : int
        Passes over the matrix. For several right-hand sides, the most that one took.
    steps : int
        Block steps (the paper's IT). A pass without sweeps is one step.
    residual_norm : float or ndarray
        ``‖b - A x‖``, recomputed from ``x``; one for each of several right-hand sides.
    residual_history : ndarray
        The residual norm at the start and after each pass, with a column for each of several
        right-hand sides. The first and last are recomputed, and the others may be estimates.
    stages : tuple of (str, int)
        What ran, in order, as pairs of a name that stays the same in later releases and its passes.
        The manual's "How it works" lists the names. For several right-hand sides, it is that of
        one that took the most passes. It is empty in a result that 0.2.0 or earlier stored.
    """

    x: Array = field(repr=False)
    reason: Reason
    method: str
    iterations: int
    steps: int
    residual_norm: Any
    residual_history: Array = field(repr=False)
    stages: Stages = field(default=(), repr=False)
    _cause: str | None = field(default=None, repr=False)

    @property
    def info(self) -> int:
        """0 on success; the passes done (at least 1) if stopped early; negative on failure."""
        if self.reason in SOLVED:
            return 0
        if self.reason is Reason.DIVERGED:
            return -1
        if self.reason is Reason.BREAKDOWN:
            return -2
        return max(self.iterations, 1)

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return self._cause or _MESSAGES[self.reason]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Result, tuple(getattr(self, each.name) for each in fields(self))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.info))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int | slice) -> Any:
        return (self.x, self.info)[index]


def worst(*reasons: Reason) -> Reason:
    """The one that comes last in `Reason`. Of none, it is the first."""
    return max(reasons, key=_BY_GRAVITY.index, default=Reason.CONVERGED)


def short_columns(columns: list[int]) -> str:
    """Words for columns that could not be told from rounding."""
    named = ", ".join(map(str, columns[:5])) + ", ..." * (len(columns) > 5)
    return (
        f"A has columns ({named}) that are within rounding of its longest, and cannot be told to "
        "be data or rounding. If they are data, rescale them or the longest column; "
        "if they are rounding, set them to zero."
    )


@dataclass(slots=True)
class Stage:
    """An unbroken run of one preconditioner."""

    name: str
    words: str
    """What follows "LSQR with" in `Result.method`."""
    passes: int


def described(stages: list[Stage]) -> str:
    """The sentence of `Result.method`."""
    phrases = [stage.words or "no preconditioner" for stage in stages]
    if len(stages) > 2 * len(kinds := dict.fromkeys(phrases)):
        return f"LSQR by turns with {', and with '.join(kinds)}"
    for k, stage in enumerate(stages):
        if stage.name == "lsqr":  # Its words, if any, only say how the rows were shared.
            phrases[k] = f"no preconditioner {stage.words}".rstrip()
    words = (
        f"LSQR {stages[0].words}".rstrip()
        if stages[0].name == "lsqr"
        else f"LSQR with {phrases[0]}"
    )
    for before, phrase in zip(stages, phrases[1:], strict=False):
        words += f" for {counted(before.passes, 'pass')}, then with {phrase}"
    return words


def counted(count: int, noun: str) -> str:
    """Words for `Result.method`, such as "1 pass" and "2 passes"."""
    return f"{count} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")
