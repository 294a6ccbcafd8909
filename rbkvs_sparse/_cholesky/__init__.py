"""Shifted Cholesky factorization of ``A Aᴴ`` or ``Aᴴ A``, with its cost known before it is paid.

`Gram.analyse` gives a `Plan`, and `Plan.factor` a `Factor`. Costs are counts of work, weighted
so that one unit takes about a nanosecond. No clock is read, so the input fixes every choice.

`survey` picks the route. The dense one is `triangle`, then `dense`. The sparse one is `ordering`
and `supernodes` (driven by `analysis`), then `sparse` and `solves`. Both do their arithmetic in
`trapezoid` and `tiles`.
"""

from .base import Factor, Plan
from .gram import Gram

__all__ = ["Factor", "Gram", "Plan"]
