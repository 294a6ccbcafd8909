"""A smooth surface from scattered samples, written with PyLops operators.

python docs/examples/interpolation.py [PICTURE.png]
"""

import sys
from timeit import repeat

import numpy as np
import pylops

from rbkvs_sparse.integrations.pylops import rbkvs


def problem(size=128, share=0.02):
    """Fit the samples, and keep the curvature small."""
    u, v = np.meshgrid(*2 * [np.linspace(-1, 1, size)])
    truth = np.sin(5 * u + 3 * v**2) * np.cos(4 * v) * np.exp(-(u**2))
    known = np.random.default_rng(0).choice(size**2, int(share * size**2), replace=False)

    sample = pylops.Restriction(size**2, known)
    curvatures = [0.1 * pylops.SecondDerivative((size, size), axis) for axis in (0, 1)]
    Op = pylops.VStack([sample, *curvatures])
    y = np.append(sample @ truth.ravel(), np.zeros(2 * size**2))
    return truth, known, Op, y


def solvers(Op, y):
    """Each returns ``x`` and its iterations. The tolerances give about the same accuracy."""

    def ours():
        x, _, passes, *_ = rbkvs(Op, y, rng=0)
        return x, passes

    def theirs():
        x, _, iterations, *_ = pylops.optimization.basic.cgls(Op, y, niter=10**5, tol=1e-14)
        return x, iterations

    return {"rbkvs": ours, "pylops cgls": theirs}


def draw(truth, known, x, path):
    from matplotlib.figure import Figure

    samples = np.full_like(truth, np.nan)
    samples.flat[known] = truth.flat[known]
    shown = {"samples": samples, "interpolated": x.reshape(truth.shape), "true surface": truth}
    figure = Figure((7, 2.5), dpi=80, layout="constrained")
    for panel, (title, image) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        panel.imshow(image, vmin=-1, vmax=1, interpolation="nearest")
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)


if __name__ == "__main__":
    truth, known, Op, y = problem()
    for name, solve in solvers(Op, y).items():
        x, iterations = solve()
        seconds = min(repeat(solve, number=1, repeat=3))
        error = np.linalg.norm(x.ravel() - truth.ravel()) / np.linalg.norm(truth)
        print(f"{name:12} {iterations:6} iterations {seconds:7.3f} s   relative error {error:.4f}")
        if name == "rbkvs" and len(sys.argv) > 1:
            draw(truth, known, x, sys.argv[1])
