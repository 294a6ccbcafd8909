"""The paper's protocol: solve until the relative squared error (RSE) is below 1e-12."""

import math
import time
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rbkvs_sparse import factorize

RSE = 1e-12
# name -> (s, sampling)
METHODS = {
    "RK": (1, "volume"),
    "RBK": (2, "partition"),
    "GTRK": (2, "norm"),
    "RBKVS": (2, "volume"),
    "mRBKVS": (2, "volume"),
}
# Steps in the run that is timed. Watching the error would cost more than the steps do.
TIMED_STEPS = 200_000


class Problem:
    """Random consistent systems on one matrix, with their answers from a dense SVD."""

    def __init__(self, A, *, consensus=False):
        self.A, self.consensus = A, consensus
        _, sigma, Vh = np.linalg.svd(A.toarray() if sparse.issparse(A) else A, full_matrices=False)
        self.sigma = sigma[sigma > 1e-12 * sigma[0]]
        self._row_space = Vh[: len(self.sigma)]

    def draw(self, rng):
        """``b``, ``x0`` and the solution nearest ``x0``."""
        m, n = self.A.shape
        if self.consensus:
            values = rng.random(n)
            return np.zeros(m), values, np.full(n, values.mean())
        x = rng.standard_normal(n)
        return self.A @ x, np.zeros(n), self._row_space.T @ (self._row_space @ x)


@dataclass
class Trials:
    """Repeated runs of one method. A run is counted to the end of the pass that reaches the RSE."""

    curves: list
    """For each run, the RSE at the start and after each pass."""
    pass_steps: int
    outcome: str
    """"reached" if every run did, and otherwise "capped" or "diverged"."""
    setup_seconds: float
    step_seconds: float

    @property
    def steps(self):
        return self.pass_steps * float(np.mean([len(curve) - 1 for curve in self.curves]))

    def summary(self):
        return {
            "steps": self.steps,
            "trials": len(self.curves),
            "outcome": self.outcome,
            "seconds": self.steps * self.step_seconds,
            "setup_seconds": self.setup_seconds,
        }

    def mean_curve(self, points=200):
        """Steps, and the geometric mean of the RSE there, up to the shortest run's end."""
        passes = np.unique(np.linspace(0, min(map(len, self.curves)) - 1, points).astype(int))
        logs = np.log([curve[passes] for curve in self.curves])
        return (passes * self.pass_steps).tolist(), np.exp(logs.mean(axis=0)).tolist()


def run_trials(problem, method, count, *, beta=0.0, cap):
    """Every method meets the same right-hand sides. No run takes more than `cap` steps."""
    s, sampling = METHODS[method]
    pass_steps = math.ceil(problem.A.shape[0] / s)
    options = {"beta": beta, "rtol": 0.0, "maxiter": math.ceil(cap / pass_steps)}
    curves, outcome = [], "reached"
    for trial in range(count):
        rng = np.random.default_rng([1, trial])
        b, x0, expected = problem.draw(rng)
        F = factorize(problem.A, s, sampling=sampling, rng=rng)
        result, curve = _watch(F, b, x0, expected, rng=rng, **options)
        # A diverged solve ends on its best iterate, which is no part of the curve.
        curves.append(curve[:-1] if result.reason == "diverged" else curve)
        if result.reason in ("maxiter", "diverged"):
            outcome = "capped" if result.reason == "maxiter" else "diverged"
        elif not np.sum((result.x - expected) ** 2) < RSE * np.sum((x0 - expected) ** 2):
            raise SystemExit(f"{method} ended ({result.reason}) away from the answer")

    began = time.process_time()
    F = factorize(problem.A, s, sampling=sampling, rng=rng)
    F.sample(1, rng)
    built = time.process_time()
    options["maxiter"] = min(result.iterations, math.ceil(TIMED_STEPS / pass_steps))
    steps = F.solve(b, x0, rng=rng, **options).steps
    return Trials(curves, pass_steps, outcome, built - began, (time.process_time() - built) / steps)


def _watch(F, b, x0, expected, **options):
    curve, start = [1.0], np.sum((x0 - expected) ** 2)

    def record(x):
        error = x - expected
        curve.append(error @ error / start)
        if curve[-1] < RSE:
            raise StopIteration

    with np.errstate(over="ignore", invalid="ignore"):
        return F.solve(b, x0, callback=record, **options), np.array(curve)
