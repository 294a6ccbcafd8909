"""Sweeps for parts that share columns: all start from one ``x``, and their corrections add up."""

import numpy as np

from ...._kernels.compile import Array
from ...._linear.split import Split, joined
from ...._linear.team import places
from ...lsqr import State
from ...passes import run_adding
from ..base import Form, Whitening
from .sweep import Sweep, couple_sweeps


class AddedSweep(Whitening):
    """``W`` has a diagonal block for each part."""

    def __init__(self, B: Split, s: int, sampling: str, seed: int) -> None:
        self.B, self._map, self._all = B, B.team.map, range(len(B.matrices))
        self.sweeps = self._map(
            lambda k: Sweep(B.matrices[k], s, sampling, (seed + B.first_share + k) % 2**63),
            self._all,
        )
        self.places = places(sweep.size for sweep in self.sweeps)
        steps = sum(sweep.steps for sweep in self.sweeps)
        self.steps = int(B.team.total(np.array([float(steps)]))[0])
        self.nbytes, self.shares = sum(sweep.nbytes for sweep in self.sweeps), B.shares

    def whiten(self, r: Array) -> Array:
        return joined(
            self._map(lambda k: self.sweeps[k].whiten(r[self.B.parts[k].rows]), self._all)
        )

    def times(self, v: Array) -> Array:
        return joined(self._map(lambda sweep: sweep.times(v), self.sweeps))

    def adjoint_times(self, u: Array) -> Array:
        terms = self._map(lambda k: self.sweeps[k].adjoint_times(u[self.places[k]]), self._all)
        return self.B.add_up(terms)

    def whiten_adjoint(self, u: Array) -> Array:
        return joined(
            self._map(lambda k: self.sweeps[k].whiten_adjoint(u[self.places[k]]), self._all)
        )

    def advance(self, state: State, log: Array, form: Form) -> tuple[int, bool] | None:
        if form is not Form.LEFT:
            return None
        u, v = state[2:4]
        like_u = np.empty_like(u)

        def couple(k: int, scalars: Array, z: Array) -> None:
            sweep, place = self.sweeps[k], self.places[k]
            couple_sweeps(sweep.arrays, scalars, u[place], v, z, like_u[place], sweep.scratch(u))

        return run_adding(self.B, couple, state, log)
