"""Sweeps for parts that share columns: all start from one ``x``, and their corrections add up."""

import numpy as np

from ...._kernels.compile import Array
from ...._linear.split import Split, joined
from ...._linear.team import places
from ...lsqr import Krylov, State
from ...passes import run_adding
from ..base import ByRows, Weighting
from .sweep import Sweep
from .swept import couple_sweeps, suspicion_for


class AddedSweep(Weighting):
    """``W`` has a diagonal block for each part."""

    def __init__(self, B: Split, s: int, sampling: str, seed: int) -> None:
        self.B, self._map, self._all = B, B.team.map, range(len(B.matrices))
        self.sweeps = self._map(
            lambda k: Sweep(B.matrices[k], s, sampling, (seed + k) % 2**63), self._all
        )
        self.places = places(sweep.size for sweep in self.sweeps)
        steps = sum(sweep.steps for sweep in self.sweeps)
        self.steps = int(B.team.total(np.array([float(steps)]))[0])
        self.nbytes = sum(sweep.nbytes for sweep in self.sweeps)

    def weigh(self, r: Array) -> Array:
        return joined(self._map(lambda k: self.sweeps[k].weigh(r[self.B.parts[k].rows]), self._all))

    def forward(self, v: Array) -> Array:
        return joined(self._map(lambda sweep: sweep.forward(v), self.sweeps))

    def backward(self, u: Array) -> Array:
        terms = self._map(lambda k: self.sweeps[k].backward(u[self.places[k]]), self._all)
        return self.B.add_up(terms)

    def weights(self, u: Array) -> Array:
        return joined(self._map(lambda k: self.sweeps[k].weights(u[self.places[k]]), self._all))


class AddedRowSweeps(ByRows):
    weighting: AddedSweep

    def __init__(self, rows: AddedSweep, name: str, cost: float) -> None:
        super().__init__(rows, name, cost)
        self.steps, self.nbytes = 2 * rows.steps, rows.nbytes
        self.suspicion = suspicion_for((rows.B.all_rows, rows.B.shape[1]))

    def begin(self, r: Array) -> Krylov:
        u = self.weighting.weigh(r)
        return Krylov(u, self.weighting.backward(u), self.weighting.B.data_norms(u))

    def run(self, state: State, log: Array) -> tuple[int, bool]:
        rows, u, v = self.weighting, state[2], state[3]
        like_u = np.empty_like(u)

        def couple(k: int, scalars: Array, z: Array) -> None:
            sweep, place = rows.sweeps[k], rows.places[k]
            couple_sweeps(sweep.arrays, scalars, u[place], v, z, like_u[place], sweep.scratch(u))

        return run_adding(rows.B, couple, state, log)

    def correction(self, y: Array) -> Array:
        return self.weighting.B.team.whole(y)
