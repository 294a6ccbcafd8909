"""Tomography from noisy projections: the error after each pass, beside lsqr.

python docs/examples/tomography.py [PICTURE.png]
"""

import sys

import numpy as np
from scipy.sparse.linalg import lsqr

from rbkvs_sparse import gallery, rbkvs

DAMP = 5.0


def run(size=128, views=90, noise=0.01, passes=20):
    """The true image, and each method's images after 1, 2, ... passes."""
    A, truth = gallery.tomography(size, views), gallery.phantom(size)
    b = A @ truth.ravel()
    b += noise * np.sqrt(np.mean(b**2)) * np.random.default_rng(0).standard_normal(len(b))

    images = {}
    for damp in 0.0, DAMP:
        suffix, ours = f", damp={damp:g}" if damp else "", []
        rbkvs(A, b, s=2, damp=damp, maxiter=passes, rtol=0, callback=ours.append, rng=0)
        # lsqr has no callback, so it starts again for each count.
        theirs = [lsqr(A, b, damp, 0, 0, iter_lim=k + 1)[0] for k in range(passes)]
        images["rbkvs, s=2" + suffix], images["lsqr" + suffix] = ours, theirs
    return truth, {name: np.reshape(xs, (-1, size, size)) for name, xs in images.items()}


def errors(images, truth):
    return np.linalg.norm(images - truth, axis=(1, 2)) / np.linalg.norm(truth)


def draw(truth, images, path):
    from matplotlib.figure import Figure

    figure = Figure((9, 2.6), dpi=90, layout="constrained")
    curves, *panels = figure.subplots(1, 4, width_ratios=[2, 1, 1, 1])
    for name, series in images.items():
        style = ("C0" if "rbkvs" in name else "C1") + ("-" if "damp" in name else "--")
        curves.plot(1 + np.arange(len(series)), errors(series, truth), style, label=name)
    curves.set(xlabel="passes", ylabel="relative error", ylim=(0, 0.75), xticks=[1, 5, 10, 15, 20])
    curves.legend(frameon=False, fontsize="small", ncols=2, columnspacing=1)
    shown = {"true image": truth}
    shown |= {f"{name}, 2 passes": images[name][1] for name in ("rbkvs, s=2", "lsqr")}
    for panel, (title, image) in zip(panels, shown.items(), strict=True):
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set_title(title, fontsize="medium")
        panel.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    truth, images = run()
    print(f"{'relative error after':22}   1 pass        2        5       20   least")
    for name, series in images.items():
        e = errors(series, truth)
        columns = "".join(f"{value:9.3f}" for value in e[[0, 1, 4, 19]])
        print(f"{name:22}{columns}   {e.min():.3f} at pass {e.argmin() + 1}")
    if len(sys.argv) > 1:
        draw(truth, images, sys.argv[1])
