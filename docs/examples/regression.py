"""A weighted regression with fixed effects, and the standard errors of its slopes.

python docs/examples/regression.py
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from rbkvs_sparse import factorize, gallery

SLOPES = np.array([0.5, -0.2])


def problem(observations=200_000, workers=20_000, firms=2_000):
    """Wages by worker, firm and two covariates. Each is a mean over 1 to 12 months, its weight."""
    rng = np.random.default_rng(0)
    A, _ = gallery.fixed_effects(observations, (workers, firms), covariates=len(SLOPES), rng=rng)
    months = rng.integers(1, 13, observations)
    truth = np.append(rng.standard_normal(workers + firms), SLOPES)
    return A, A @ truth + rng.standard_normal(observations) / np.sqrt(months), months


def rank_of_effects(effects):
    """One constant can move between the workers and the firms of each connected group."""
    groups, _ = connected_components(effects.T @ effects)
    return effects.shape[1] - groups


def regress(A, wages, weights):
    """The slopes and their standard errors."""
    slopes = np.arange(A.shape[1])[-len(SLOPES) :]
    # The effects are not unique, but the slopes are, so any minimiser will do.
    F = factorize(A, weights=weights, least_norm=False, rng=0)
    fit = F.solve(wages)
    assert fit.info == 0, fit.message
    freedom = len(wages) - rank_of_effects(A[:, : slopes[0]]) - len(slopes)
    noise = fit.residual_norm**2 / freedom  # The norm is weighted.
    return fit.x[slopes], np.sqrt(noise * F.variances(columns=slopes))


if __name__ == "__main__":
    A, wages, months = problem()
    for name, weights in {"weighted": months, "unweighted": None}.items():
        for true, slope, error in zip(SLOPES, *regress(A, wages, weights), strict=True):
            print(f"{name:10} true {true:5}   estimate {slope:9.6f}   standard error {error:.2g}")
