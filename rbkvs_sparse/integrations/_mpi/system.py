"""A matrix whose rows are spread over ranks."""

import math

import numpy as np

from ..._checks.arguments import double_type
from ..._kernels.compile import Array
from ..._kernels.vectors import norms
from ..._linear.map import LinearMap
from ..._linear.matrix import Matrix
from ..._linear.split import Split
from .ranks import Ranks


class Distributed(Split):
    """`shape` is that of this rank's rows. All else is global, and the same on every rank."""

    team: Ranks

    def __init__(self, blocks: list[LinearMap], count: int, ranks: Ranks) -> None:
        super().__init__(blocks, count, ranks)
        own = [
            (A.shape[0], A.frobenius, A.least_norm, A.eps, A.dtype.kind, isinstance(A, Matrix))
            for A in blocks
        ]
        facts = [fact for each in ranks.gather(own) for fact in each]
        rows, frobenius, least_norms, eps, kinds, stored = zip(*facts, strict=True)
        self.all_rows, self.frobenius, self.eps = sum(rows), math.hypot(*frobenius), max(eps)
        self.dtype = np.dtype(double_type("c" in kinds))
        self.is_stored = all(stored)
        """Whether every rank has its entries."""
        self.least_norm = max(least_norms)
        if self.is_stored:  # An operator's Frobenius norm is an estimate, and bounds nothing.
            rank = max(min(self.all_rows, self.shape[1]), 1)
            self.least_norm = max(self.least_norm, self.frobenius / math.sqrt(rank))

    def data_norms(self, y: Array) -> list[float]:
        # The pieces' norms are scaled by their sum, so that no square underflows or overflows.
        pieces = np.array(norms(y))
        scales = self.team.total(pieces.copy())
        with np.errstate(all="ignore"):
            shares = np.where((scales > 0) & (scales < np.inf), pieces / scales, 1.0)
            return (scales * np.sqrt(self.team.total(shares * shares))).tolist()
