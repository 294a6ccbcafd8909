"""Least-squares problems from a folder or from the gallery, and the test of an answer."""

import csv
import math
from dataclasses import dataclass, field
from zipfile import BadZipFile

import numpy as np
from _harness import chosen
from numpy.linalg import norm
from scipy import sparse

from rbkvs_sparse import gallery

# Every solver is asked for a misfit ‖A(x - x*)‖ of this fraction of ‖b‖.
ACCURACY = 1e-6
TOLERANCES = {"rtol": ACCURACY, "fit_rtol": ACCURACY}
# Room in the checks: a solver only estimates its misfit, and that much misfit moves ‖x‖.
MISFIT_SLACK, NORM_SLACK = 1.5, 1.005


@dataclass
class Problem:
    """Minimise ``‖A x - b‖² + damp²‖x‖²``. `notes` is its row of the manifest, if it has one."""

    name: str
    A: sparse.csr_array
    b: np.ndarray
    damp: float = 0.0
    least_residual: float | None = None
    least_norm: float | None = None
    notes: dict[str, str] = field(default_factory=dict)

    def residual(self, x):
        return math.hypot(norm(self.A @ x - self.b), self.damp * norm(x))

    def allowed_residual(self, misfit):
        """The least residual is orthogonal to ``A(x - x*)``, so their squares add."""
        return math.hypot(self.least_residual, misfit * norm(self.b))

    def is_fitted_by(self, x, slack=MISFIT_SLACK):
        return self.residual(x) <= self.allowed_residual(slack * ACCURACY)

    def is_stationary_at(self, x):
        """A weaker test, which needs no solution: no gradient step gains more than the misfit."""
        descent = self.A.T @ (self.b - self.A @ x) - self.damp**2 * x
        squares = self.A.power(2).sum(axis=0) + self.damp**2
        step = descent / np.where(squares > 0, squares, 1)
        image = math.hypot(norm(self.A @ step), self.damp * norm(step))
        return step @ descent <= MISFIT_SLACK * ACCURACY * norm(self.b) * image

    def is_solved_by(self, x, least_norm):
        """The strictest test that what is known of the solution allows."""
        if self.least_residual is None or self.least_norm is None:
            return self.is_stationary_at(x)
        return self.is_fitted_by(x) and (not least_norm or self.is_shortest(x))

    def is_shortest(self, x):
        return norm(x) <= NORM_SLACK * self.least_norm


def asked_for(parser, options, generated=None):
    """The problems that the command names. `generated` narrows the gallery's."""
    if options.folder:
        loaders, generated = from_folder(options.folder), None
    else:
        loaders = from_gallery(options.quick)
    names = chosen(parser, options.names, loaders, generated or loaders)
    return (loaders[name]() for name in names)


def from_folder(folder):
    """Each .npz file holds what `scipy.sparse.save_npz` writes, and an array ``b``."""
    if not (paths := sorted(folder.glob("*.npz"), key=lambda path: path.name.casefold())):
        raise SystemExit(f"There is no .npz file in {folder}")
    manifest = folder / "manifest.csv"
    lines = manifest.read_text("utf-8-sig").splitlines() if manifest.exists() else []
    notes = {row["name"]: row for row in csv.DictReader(lines)}
    return {path.stem: lambda path=path: _read(path, notes.get(path.stem, {})) for path in paths}


def _read(path, notes):
    try:
        with np.load(path) as arrays:
            A, b = sparse.csr_array(sparse.load_npz(path)), arrays["b"]
        numbers = {
            key: float(notes[key])
            for key in ("damp", "least_residual", "least_norm")
            if notes.get(key)
        }
    except (OSError, KeyError, ValueError, BadZipFile) as error:
        raise SystemExit(f"Cannot load {path}: {error}") from None
    if b.shape != A.shape[:1] or np.iscomplexobj(A) or np.iscomplexobj(b):
        raise SystemExit(f"{path} must hold a real matrix, and a real b with an entry for each row")
    A.sum_duplicates()
    return Problem(path.stem, A.astype(float), b.astype(float), **numbers, notes=notes)


def from_gallery(quick):
    """One problem of each kind. A side of a grid grows as the root of the other sizes."""
    size, side = (1, 1) if quick else (100, 10)
    makers = {
        "fixed effects": lambda: gallery.fixed_effects(
            2000 * size, (200 * size, 20 * size, 12), rng=0
        ),
        "surface fit": lambda: gallery.surface_fit(15 * side, 100 * size, rng=0),
        "pose graph": lambda: gallery.pose_graph(80 * size, rng=0),
        "bundle adjustment": lambda: gallery.bundle_adjustment(4 * side, 80 * size, rng=0),
        "tomography": lambda: _scan(8 * side),
    }
    return {
        name: lambda name=name, make=make: Problem(name, *make()) for name, make in makers.items()
    }


def _scan(size):
    """A phantom seen from many angles, with 1% of noise, and damped."""
    A = gallery.tomography(size, 2 * size)
    b = A @ gallery.phantom(size).ravel()
    return A, b + 0.01 * b.std() * np.random.default_rng(0).standard_normal(len(b)), 1.0
