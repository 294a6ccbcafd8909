"""Every argument and returned field of `lsqr` and `lsmr`, against dense NumPy and SciPy's own."""

from collections import namedtuple
from inspect import signature

import numpy as np
import pytest
import scipy.sparse.linalg as theirs
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import rbkvs_sparse as ours
from rbkvs_sparse import gallery

FIELDS = {
    "lsqr": namedtuple("lsqr", "x istop itn r1norm r2norm anorm acond arnorm xnorm var"),
    "lsmr": namedtuple("lsmr", "x istop itn r2norm arnorm anorm acond xnorm"),
}
both = pytest.mark.parametrize("name", FIELDS)
TIGHT = {"atol": 1e-11, "btol": 1e-11}


def run(name, *args, library=ours, limit=None, **options):
    options["iter_lim" if name == "lsqr" else "maxiter"] = limit
    return FIELDS[name](*getattr(library, name)(*args, **options))


def with_spectrum(m, n, rank, condition, rng, is_complex=False):
    def basis(size):
        G = rng.standard_normal((size, rank))
        return np.linalg.qr(G + 1j * rng.standard_normal(G.shape) if is_complex else G)[0]

    return basis(m) * np.geomspace(1, 1 / condition, rank) @ basis(n).conj().T


def augmented(A, damp):
    return np.vstack([A, damp * np.eye(A.shape[1])])


def matrix_free(A):
    return theirs.LinearOperator(A.shape, A.dot, A.conj().T.dot, dtype=A.dtype)


@both
def test_the_signature_is_scipys(name):
    def parameters(library):
        listed = signature(getattr(library, name)).parameters.values()
        return [(each.name, each.kind, each.default) for each in listed]

    assert parameters(ours) == parameters(theirs)


@both
@pytest.mark.parametrize(
    ("m", "n", "rank", "is_complex"),
    [(40, 25, 25, False), (25, 40, 25, False), (30, 30, 20, False), (40, 25, 20, True)],
)
@pytest.mark.parametrize("damp", [0.0, 0.1])
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("limit", [None, 3])
def test_the_fields_describe_x(name, m, n, rank, is_complex, damp, start, limit, rng):
    A, b = with_spectrum(m, n, rank, 100, rng, is_complex), rng.standard_normal(m)
    x0, K = start * rng.standard_normal(n), augmented(A, damp)
    given = sparse.csr_array(A), b, damp
    out = run(name, *given, x0=x0 if start else None, limit=limit, **TIGHT)

    r = np.r_[b - A @ out.x, damp * (x0 - out.x)]
    assert out.r2norm == pytest.approx(norm(r), abs=1e-12)
    assert out.arnorm == pytest.approx(norm(K.conj().T @ r), abs=1e-12)
    assert out.xnorm == pytest.approx(norm(out.x))
    assert out.anorm == pytest.approx(norm(K))
    if name == "lsqr":
        assert out.r1norm == pytest.approx(norm(r[:m]), abs=1e-12)
        assert_array_equal(out.var, np.zeros(n))
    assert [type(field) for field in out[1:8]] == [int, int] + 5 * [float]
    if limit:
        assert (out.istop, out.itn) == (7, limit)
        return

    expected = x0 + np.linalg.lstsq(K, np.r_[b - A @ x0, np.zeros(n)], rcond=1e-12)[0]
    assert norm(out.x - expected) <= 1e-6 * norm(expected)
    peer = run(name, *given, x0=x0 + 0 * out.x, library=theirs, limit=1000, **TIGHT)
    assert norm(out.x - peer.x) <= 1e-6 * norm(expected)
    assert out.istop == peer.istop

    sigma = np.linalg.svd(K, compute_uv=False)[: n if damp else rank]
    condition = sigma[0] / sigma[-1] if name == "lsmr" else norm(sigma) * norm(1 / sigma)
    assert condition / 10 <= out.acond <= (1.001 if name == "lsmr" else 3) * condition


@both
@pytest.mark.parametrize("form", [sparse.csr_array, matrix_free])
@pytest.mark.parametrize(("atol", "btol"), [(0, 1e-3), (1e-3, 0), (1e-9, 1e-9)])
def test_the_first_rule(name, form, atol, btol):
    A, b = gallery.poisson(12), np.arange(144.0)
    out = run(name, form(A), b, atol=atol, btol=btol)
    assert out.istop == 1
    assert norm(b - A @ out.x) <= btol * norm(b) + atol * out.anorm * norm(out.x)
    assert out.anorm == pytest.approx(norm(A.data), rel=0.2 if form is matrix_free else 1e-12)


@both
@pytest.mark.parametrize("shape", [(60, 30), (30, 60)])
@pytest.mark.parametrize("damp", [0.0, 0.01])
@pytest.mark.parametrize("atol", [1e-3, 1e-9])
def test_the_second_rule(name, shape, damp, atol, rng):
    A, b = with_spectrum(*shape, 20, 30, rng), rng.standard_normal(shape[0])
    out = run(name, sparse.csr_array(A), b, damp, atol)
    K, r = augmented(A, damp), np.r_[b - A @ out.x, -damp * out.x]
    assert out.istop == 2
    assert norm(K.T @ r) <= atol * norm(K) * norm(r)


@both
@pytest.mark.parametrize("columns", [10_000, 9_000])
def test_a_large_matrix_is_solved_about_as_accurately_as_by_scipy(name, columns, rng):
    A, b = (gallery.poisson(100) + 2 * sparse.eye_array(10_000))[:, :columns], rng.random(10_000)
    out, peer = (run(name, A, b - 0.5, library=each) for each in (ours, theirs))
    assert out.anorm > 10 * peer.anorm
    assert out.r2norm <= 3 * peer.r2norm
    assert out.arnorm <= 3 * peer.arnorm


@both
def test_the_first_rule_counts_the_damping(name):
    out = run(name, sparse.csr_array([[3.0, 4.0]]), [5.0], damp=0.1, btol=0.01)
    assert out.r2norm > 0.01 * 5
    assert out.istop == 2


@both
def test_a_looser_tolerance_stops_sooner(name, rng):
    A, b = sparse.diags_array(np.linspace(1, 3, 3000)), rng.standard_normal(3000)
    assert run(name, A, b, btol=0.1).itn < run(name, A, b, **TIGHT).itn


@both
@pytest.mark.parametrize(("b", "x0"), [([0, 0], None), ([1, -1], None), ([1, 3], np.array([2.0]))])
def test_a_start_that_solves(name, b, x0):
    A = sparse.csr_array([[1.0], [1.0]])
    out, peer = (run(name, A, np.array(b, float), x0=x0, library=each) for each in (ours, theirs))
    assert (out.istop, out.itn) == (peer.istop, peer.itn) == (0, 0)
    assert_array_equal(out.x, peer.x)


@both
@pytest.mark.parametrize(("m", "istop"), [(30, 4), (50, 5)])
def test_zero_tolerances_end_at_rounding(name, m, istop, rng):
    A, b = with_spectrum(m, 30, 30, 100, rng), rng.standard_normal(m)
    out = run(name, sparse.csr_array(A), b, atol=0, btol=0, conlim=0)
    assert out.istop == istop
    assert out.itn < 500
    assert_allclose(out.x, np.linalg.lstsq(A, b)[0], atol=1e-10)


@both
def test_conlim_regularises(name, rng):
    A, b = sparse.csr_array(with_spectrum(60, 40, 40, 1e6, rng)), rng.standard_normal(60)
    out, peer = (run(name, A, b, conlim=20, library=each) for each in (ours, theirs))
    assert out.istop == peer.istop == 3
    assert out.acond >= 20
    assert out.xnorm < 1e-3 * run(name, A, b, conlim=0, **TIGHT).xnorm
    if name == "lsqr":
        assert out.itn == peer.itn
        assert_allclose(out.x, peer.x, atol=1e-6 * peer.xnorm)


@pytest.mark.parametrize("damp", [0.0, 0.3])
@pytest.mark.parametrize("limit", [1, 8])
def test_a_lower_conlim_keeps_the_iterates_of_lsqr(damp, limit, rng):
    A, b = gallery.poisson(6)[:30], rng.standard_normal(30)
    peer = run("lsqr", A, b, damp, limit=limit, library=theirs)
    for name in FIELDS:
        assert_allclose(run(name, A, b, damp, conlim=9e7, limit=limit).x, peer.x, atol=1e-12)


@pytest.mark.parametrize("form", [sparse.csr_array, matrix_free])
@pytest.mark.parametrize("damp", [0.0, 0.5])
@pytest.mark.parametrize("scale", [1.0, 1e-30])
def test_variance(form, damp, scale, rng):
    A, b = with_spectrum(20, 6, 6, 5, rng), rng.standard_normal(20)
    K, given = augmented(A, damp), (form(scale * A), b, scale * damp)
    var = run("lsqr", *given, calc_var=True, **TIGHT).var
    assert_allclose(scale**2 * var, np.linalg.inv(K.T @ K).diagonal())
    early = run("lsqr", A, b, damp, calc_var=True, limit=3, library=theirs).var
    assert_allclose(scale**2 * run("lsqr", *given, calc_var=True, limit=3).var, early)


@both
def test_the_default_limit_outlasts_scipys(name):
    A, b = gallery.poisson(12), np.cos(np.arange(144.0) ** 2)
    A = A @ A @ A
    assert run(name, A, b, library=theirs, conlim=0, **TIGHT).istop == 7
    for form in sparse.csr_array, matrix_free:
        assert run(name, form(A), b, conlim=0, **TIGHT).istop == 1


@both
def test_arguments_that_scipy_tolerates(name):
    A, b = sparse.csr_array([[3.0, 1.0], [1.0, 2.0]]), np.array([5.0, 5.0])
    x = run(name, A, b, 0.5).x
    assert_array_equal(run(name, A, b, -0.5).x, x)
    assert_array_equal(run(name, A, b[None, :], 0.5).x, x)
    assert_array_equal(run(name, A, b, 0.5, limit=np.inf, conlim=np.inf).x, x)
    assert_array_equal(run(name, A.astype("f"), b.astype("f"), 0.5).x, x, strict=True)


@both
def test_repeatable(name):
    A, b = gallery.poisson(30), np.arange(900.0)
    np.testing.assert_equal(run(name, A, b), run(name, A, b))


@both
def test_show(name, capsys):
    A, b = gallery.poisson(10), np.ones(100)
    quiet = run(name, A, b)
    assert not any(capsys.readouterr())
    np.testing.assert_equal(run(name, A, b, show=True), quiet)
    log = capsys.readouterr().out
    assert log.startswith(name.upper())
    assert f"istop = 1, itn = {quiet.itn}." in log
    assert f"{quiet.r2norm:.2e}" in log
