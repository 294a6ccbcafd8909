"""A surface through measurements with outliers: Huber's fit, by reweighted least squares.

python docs/examples/huber.py [PICTURE.png]
"""

import sys

import numpy as np

from rbkvs_sparse import factorize, gallery

# Beyond this residual, about the size of the noise, the loss is linear instead of quadratic.
THRESHOLD = 0.05


def problem(size=100, points=10_000, share=0.05):
    """The first rows are the measurements, and the others a penalty on curvature."""
    rng = np.random.default_rng(0)
    A, clean = gallery.surface_fit(size, points, rng=rng)
    b, outliers = clean.copy(), rng.choice(points, int(share * points), replace=False)
    b[outliers] += rng.normal(scale=5.0, size=len(outliers))
    return A, b, clean, points


def huber(F, A, b, points):
    """The fit, and the number of reweightings that it took."""
    weights, x = np.ones(len(b)), F.solve(b).x
    for step in range(1, 201):
        misfits = abs(b - A @ x)[:points]
        weights[:points] = THRESHOLD / np.maximum(misfits, THRESHOLD)
        F = F.refactorize(weights=weights)  # The ordering and the symbolic analysis are kept.
        previous, x = x, F.solve(b, x).x
        if np.linalg.norm(x - previous) <= 1e-5 * np.linalg.norm(x):
            return x, step
    raise RuntimeError("The weights did not settle")


def run(A, b, clean, points):
    """Three surfaces, and Huber's steps."""
    F = factorize(A, rng=0)
    robust, steps = huber(F, A, b, points)
    return {"least squares": F.solve(b).x, "Huber": robust, "no outliers": F.solve(clean).x}, steps


def draw(surfaces, path):
    from matplotlib.figure import Figure

    heights = surfaces["no outliers"]
    size, scale = round(len(heights) ** 0.5), {"vmin": heights.min(), "vmax": heights.max()}
    figure = Figure((7, 2.7), dpi=80, layout="constrained")
    for panel, (title, x) in zip(figure.subplots(1, 3), surfaces.items(), strict=True):
        panel.imshow(x.reshape(size, size), interpolation="nearest", **scale)
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)


if __name__ == "__main__":
    surfaces, steps = run(*problem())
    *fits, (_, clean) = surfaces.items()
    for name, x in fits:
        distance = np.linalg.norm(x - clean) / np.linalg.norm(clean)
        print(f"{name:14} relative distance from the fit without outliers {distance:.3f}")
    print(f"{steps} reweightings")
    if len(sys.argv) > 1:
        draw(surfaces, sys.argv[1])
