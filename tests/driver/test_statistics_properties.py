"""Variances, covariances and leverages are right to 1e-4, or the call says why they cannot be.

The oracle is Gauss-Jordan elimination of the Gram matrix in 200 digits. For a long run:

    RBKVS_SYSTEMS=100000 RBKVS_SEED=1000000 pytest tests/driver/test_statistics_properties.py
"""

import decimal
import os
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from systems import gaussian

from rbkvs_sparse import factorize

pytestmark = pytest.mark.slow

SYSTEMS, BATCH = int(os.environ.get("RBKVS_SYSTEMS", "2000")) // 5, 100
FIRST = int(os.environ.get("RBKVS_SEED", "0"))
KINDS = ["gaussian", "sparse", "dummies", "offset", "powers", "nearly dependent"]

precise = np.vectorize(decimal.Decimal, [object])


def real_form(A):
    """Each complex entry as a block of order 2, in decimals."""
    if A.dtype.kind != "c":
        return precise(A.astype(float))
    return precise(np.kron(A.real, np.eye(2)) + np.kron(A.imag, [[0.0, -1.0], [1.0, 0.0]]))


class Truth(NamedTuple):
    covariance: np.ndarray
    leverages: np.ndarray
    largest: float
    """The largest variance of the independent columns, once they have length 1."""


def oracle(A, weights, damp):
    """`A` is a real form. The sweep operator leaves a generalised inverse, and the coefficients
    of each dependent column in the others."""
    parts = len(A) // len(weights)
    weighted = precise(weights.repeat(parts))[:, None] * A
    H = A.T @ weighted + np.diag(precise(damp.repeat(parts)) ** 2)
    diagonal, is_kept = H.diagonal().copy(), np.zeros(len(H), bool)
    negligible = decimal.Decimal("1e-120")
    for k in range(len(H)):
        if (pivot := H[k, k]) > negligible * diagonal[k]:
            column, is_kept[k] = H[k] / pivot, True
            H -= np.outer(column, H[k])
            H[k], H[:, k], H[k, k] = column, column, -1 / pivot
    shares = H[:, ~is_kept] ** 2 * diagonal[:, None] > negligible * diagonal[~is_kept]
    is_undetermined = (~is_kept | shares.any(axis=1))[::parts]
    H = -H * np.outer(is_kept, is_kept).astype(int).astype(object)
    leverages = ((A[::parts] @ H) * weighted[::parts]).sum(axis=1).astype(float)
    covariance = H[::parts, ::parts].astype(float)
    if parts == 2:
        covariance = covariance + 1j * H[1::2, ::2].astype(float)
    covariance[is_undetermined] = covariance[:, is_undetermined] = np.inf
    return Truth(covariance, leverages, float(max(H.diagonal() * diagonal)))


def base_columns(rng, kind, m, rank, is_complex):
    C = gaussian(rng, (m, rank), is_complex)
    if kind == "sparse":
        C *= rng.random((m, rank)) < 0.25
    elif kind == "dummies":
        C[:, 1:] = rng.integers(rank, size=(m, 1)) == np.arange(1, rank)
    elif kind == "offset":
        C[:, 0] = 1
        C[:, -1] += 10 ** rng.uniform(2, 12)
    elif kind == "powers":
        count = min(rank, rng.integers(2, 6))
        C[:, :count] = rng.integers(1960, 2021, (m, 1)) ** np.arange(count)
    elif kind == "nearly dependent":
        C[:, -1] = C[:, 0] + 10 ** -rng.uniform(1, 12) * C[:, -1]
    return C


def random_system(rng):
    """The matrix, its real form as it was meant before rounding, the weights and the damping."""
    kind, is_complex, is_single = rng.choice(KINDS), rng.random() < 0.15, rng.random() < 0.2
    rank = rng.integers(1, 6 if is_complex else 10)
    m, extra = rng.integers(max(rank - 2, 1), 3 * rank + 3), rng.choice([0, 0, 1, 3])
    if is_single:  # Its rounding must stay clear of the singular values that are meant.
        kind, m = rng.choice(["gaussian", "dummies"]), m + 2 * rank
    C = base_columns(rng, kind, m, rank, is_complex)
    mixing = rng.integers(-3, 4, (rank, extra)) * (rng.random((rank, extra)) < 0.4)
    if kind not in KINDS[:3]:  # A sum with a far longer column would round the shorter away.
        mixing = mixing / np.linalg.norm(C, axis=0)[:, None]
    units = 10 ** rng.uniform(-1, 1, rank + extra) if rng.random() < 0.5 else 1.0
    units = units ** (1 if kind not in KINDS[:3] else rng.choice([1, 3, 6]))
    mixing = (np.c_[np.eye(rank), mixing] * units)[:, rng.permutation(rank + extra)]
    meant = real_form(C) @ real_form(mixing.astype(C.dtype))
    A = meant.astype(float)
    A = A[::2, ::2] + 1j * A[1::2, ::2] if is_complex else A
    A = A.astype(("F" if is_complex else "f") if is_single else A.dtype)

    weights, damp = np.ones(m), np.zeros(A.shape[1])
    match rng.integers(5):
        case 0:
            weights = rng.uniform(0.1, 10, m) * (rng.random(m) < 0.9)
        case 1 if not is_single:
            weights[rng.integers(m, size=rng.integers(1, 4))] = 10 ** rng.uniform(4, 24)
        case 2 if not is_single:
            weights = 10 ** rng.uniform(-5, 5, m)
    if rng.random() < 0.35:
        damp += 10 ** rng.uniform(-9, 1)
        if not is_single and rng.random() < 0.5:
            damp *= np.linalg.norm(A, axis=0) * (rng.random(len(damp)) < 0.7)
        meant = real_form(A) if damp.all() else meant
    return A, meant, weights, damp


def assert_matches(found, expected):
    assert (np.isinf(found) == np.isinf(expected)).all()
    finite = np.ix_(*[np.isfinite(expected.diagonal())] * 2)
    found, expected = found[finite], expected[finite]
    roots = np.sqrt(expected.diagonal().real)
    assert (abs(found - expected) <= 1e-4 * np.outer(roots, roots)).all()


def check_system(seed, monkeypatch):
    """Return whether it got values."""
    rng = np.random.default_rng([seed, 23])
    A, meant, weights, damp = random_system(rng)
    truth, form = oracle(meant, weights, damp), rng.choice(["dense", "csr", "operator", "solves"])
    if truth.largest > 1e30:  # It is within rounding of a lower rank, and may be taken for that.
        return False
    lengths = np.linalg.norm(np.sqrt(weights)[:, None] * A, axis=0)
    if lengths[lengths > 0].min(initial=np.inf) < 1e-14 * lengths.max():
        return False  # A column this short has a rule and tests of its own.
    monkeypatch.undo()
    if form == "solves":
        monkeypatch.setattr("rbkvs_sparse._cholesky.Gram.analyse", lambda *_: None)
    given = A if form == "dense" else sparse.csr_array(A)
    if form == "operator":
        products = (lambda x, M=M: M @ x.astype(A.dtype) for M in (A, A.conj().T))
        given = LinearOperator(A.shape, *products, dtype=A.dtype)
    F = factorize(given, weights=None if (weights == 1).all() else weights, damp=damp, rng=0)
    columns = rng.integers(A.shape[1], size=3)
    block = truth.covariance[np.ix_(columns, columns)]
    try:
        assert_allclose(F.variances(columns), block.diagonal().real, rtol=1e-4)
        assert_matches(F.covariance(columns), block)
        if form != "solves":
            assert_allclose(F.variances(), truth.covariance.diagonal().real, rtol=1e-4)
            assert_allclose(F.leverages(), truth.leverages, rtol=1e-4)
    except ValueError as error:
        # Solves alone cannot tell a dependence that was rounded to single precision.
        hardest = 1e19 if form != "solves" else 1e6 * (np.finfo(A.dtype).bits == 64)
        # In heavy rows, the rounding of a dependence is as large as data in the light ones.
        if weights.max() > 1e7 and np.isinf(truth.covariance).any():
            hardest = min(hardest, 1e12)
        if "damp" not in str(error) or truth.largest < hardest:
            raise
        return False
    return True


@pytest.mark.parametrize("first", range(FIRST, FIRST + SYSTEMS, BATCH))
def test_each_number_is_right_or_refused(first, monkeypatch):
    answered = 0
    with decimal.localcontext(prec=200):
        for seed in range(first, first + BATCH):
            try:
                answered += check_system(seed, monkeypatch)
            except Exception as error:
                error.add_note(f"seed {seed}")
                raise
    assert answered > 0.7 * BATCH


@pytest.mark.parametrize(
    ("seed", "gets_values"),
    [
        pytest.param(3000617, True, id="a damped copy of an undetermined column"),
        pytest.param(31007378, True, id="a null vector that heavy rows make faint"),
        pytest.param(31001305, False, id="solves on a singular value just within rounding"),
        pytest.param(32008911, False, id="a singular value that the least shift would hide"),
        pytest.param(33011729, True, id="single-precision rounding in a row that is fitted"),
        pytest.param(32003741, True, id="a dependence that is rounded in heavy rows"),
        pytest.param(80000271, True, id="a small singular value beside an exact dependence"),
        pytest.param(91002208, True, id="damping rows that hold nothing but errors"),
        pytest.param(80005629, True, id="solves on a faint dependence"),
        pytest.param(91010772, True, id="a probe that nearly misses the null space"),
        pytest.param(91020012, False, id="heavy rows that may hide a dependence"),
        pytest.param(100010426, False, id="a singular value that one null vector hides"),
        pytest.param(120017609, True, id="damping rows, which are light but hide nothing"),
        pytest.param(140005041, True, id="light rows that the heavy ones make needless"),
        pytest.param(140011049, True, id="a faint dependence beside heavy rows"),
    ],
)
def test_hard_systems_of_longer_runs(seed, gets_values, monkeypatch):
    with decimal.localcontext(prec=200):
        assert check_system(seed, monkeypatch) == gets_values
