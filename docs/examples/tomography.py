"""Tomography from few noisy views: stop at the noise, and keep the image nonnegative.

python docs/examples/tomography.py [PICTURE.png]
"""

import sys

import numpy as np

from rbkvs_sparse import gallery, rbkvs


def run(size=128, views=45, share=0.02):
    """The true image, and the result of each call."""
    A, truth = gallery.tomography(size, views), gallery.phantom(size)
    b = A @ truth.ravel()
    errors = share * np.sqrt(np.mean(b**2)) * np.random.default_rng(0).standard_normal(len(b))
    b, noise = b + errors, np.linalg.norm(errors)
    return truth, {
        "fitting the noise": rbkvs(A, b, method="lsqr", maxiter=200),
        "stopped at the noise": rbkvs(A, b, method="lsqr", atol=noise),
        "nonnegative too": rbkvs(A, b, method="lsqr", atol=noise, bounds=(0, None)),
        "nonnegative, damped": rbkvs(A, b, damp=3.0, bounds=(0, None)),
    }


def error(result, truth):
    return np.linalg.norm(result.x - truth.ravel()) / np.linalg.norm(truth)


def draw(truth, results, path):
    from matplotlib.figure import Figure

    figure = Figure((10, 2.5), dpi=90, layout="constrained")
    shown = {"true image\n": truth}
    for name, result in results.items():
        shown[f"{name}\nerror {error(result, truth):.2f}"] = result.x.reshape(truth.shape)
    for panel, (title, image) in zip(figure.subplots(1, len(shown)), shown.items(), strict=True):
        panel.imshow(image, cmap="gray", vmin=0, vmax=0.8)
        panel.set_title(title, fontsize="medium")
        panel.set_axis_off()
    figure.savefig(path)


if __name__ == "__main__":
    truth, results = run()
    print(f"{'':22}passes   relative error   least pixel")
    for name, result in results.items():
        print(f"{name:22}{result.iterations:6}{error(result, truth):17.2f}{result.x.min():14.2f}")
    if len(sys.argv) > 1:
        draw(truth, results, sys.argv[1])
