import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from stratgm.kernels import _lapack
from stratgm.kernels._lanczos import MARGIN, ritz_ends
from stratgm.kernels._logdet import LogDetProx, inverse, least_eigenvalue, log_det, rough_extremes
from stratgm.kernels._packing import Packing

EPSILON = np.finfo(float).eps
# (B, n, is_complex): tiles, with spare lanes and every remainder of n by 3, then the dense routes.
TILED = [(5, 1, False), (6, 2, True), (7, 4, False), (9, 9, False), (5, 9, True), (4, 20, False)]
DENSE = [(3, 70, False), (2, 70, True)]
shapes = pytest.mark.parametrize(("count", "n", "is_complex"), TILED + DENSE)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def decompositions(monkeypatch):
    """The number of matrices in each call of the dense route's eigendecomposition."""
    counts, prox = [], _lapack.prox

    def counted(packing, A, *arguments):
        counts.append(len(A))
        return prox(packing, A, *arguments)

    monkeypatch.setattr(_lapack, "prox", counted)
    return counts


def with_spectrum(rng, packing, values):
    noise = rng.standard_normal((2, len(values), packing.n, packing.n))
    Q = np.linalg.qr(noise[0] + 1j * noise[1] if packing.is_complex else noise[0])[0]
    return packing.pack((Q * values[:, None]) @ Q.conj().swapaxes(1, 2))


def spectrum(packing, X):
    return np.linalg.eigvalsh(packing.unpack(X))


def assert_is_prox(packing, X, A, step, upper=np.inf, accuracy=0.0):
    """Compare with the eigenvalue formula in extended precision, where there is any."""
    values, Q = np.linalg.eigh(packing.unpack(A))
    values, step = values.astype(np.longdouble), np.broadcast_to(step, len(A))[:, None]
    mapped = np.minimum((values + np.sqrt(values**2 + 4 * step)) / 2, upper).astype(float)
    expected = packing.pack((Q * mapped[:, None]) @ Q.conj().swapaxes(1, 2))
    error, size, size_of_a = (np.linalg.norm(M, axis=1) for M in (X - expected, expected, A))
    assert (error <= accuracy * size + 8 * (packing.n + 8) * EPSILON * (size + size_of_a)).all()


@shapes
def test_the_optimality_condition_holds(rng, count, n, is_complex):
    packing = Packing(n, is_complex)
    A, step = rng.standard_normal((count, packing.size)), rng.uniform(0.5, 2, count)
    A.flags.writeable = False
    X = LogDetProx(packing)(A, step)
    gradient = X - A - step[:, None] * packing.pack(np.linalg.inv(packing.unpack(X)))
    assert abs(gradient).max() < 1e-11
    assert_allclose(X, _lapack.prox(packing, A, step, np.inf)[0], atol=1e-12)


@shapes
@pytest.mark.parametrize("scale", [1e-18, 1.0, 1e18])
@pytest.mark.parametrize("upper", [np.inf, 1.5])
def test_each_call_of_a_converging_run_keeps_its_promises(rng, count, n, is_complex, scale, upper):
    packing, upper = Packing(n, is_complex), upper * scale
    prox = LogDetProx(packing)
    limit = with_spectrum(rng, packing, rng.uniform(-4, 3, (count, n)))
    limit[-1, :n] += 4.5  # definite, so its projection is itself if there is no bound
    step = np.r_[rng.uniform(0.3, 3, count - 1), 0.0] * scale**2
    step[1::3] = 0.0
    for call, distance in enumerate(np.geomspace(0.5, 1e-8, 12)):
        A = scale * (limit + distance * rng.standard_normal(limit.shape) / np.sqrt(n))
        step = step * (30 if call == 8 else 1)
        accuracy = min(1e-3, 0.01 * distance)
        X = prox(A, step, upper, accuracy)
        assert_is_prox(packing, X, A, step, upper, accuracy)
        ends = spectrum(packing, X)[:, [0, -1]] / scale
        assert (ends[step > 0] > 0).all()
        assert ends.min() > -1e-13
        assert ends.max() < upper / scale + 1e-13
        X[:] = np.nan  # The result belongs to the caller, who may overwrite it.
        assert_allclose(np.log(prox.extremes / scale + 1e-9), np.log(ends + 1e-9), atol=0.5)


@shapes
@pytest.mark.parametrize("accuracy", [0.0, 1e-3])
def test_small_eigenvalues_survive_a_condition_number_of_1e12(rng, count, n, is_complex, accuracy):
    packing = Packing(n, is_complex)
    x = np.tile(np.geomspace(1e-6, 1e6, n), (count, 1))
    A, prox = with_spectrum(rng, packing, x - 1 / x), LogDetProx(packing)
    for _ in range(3):
        A = A + 1e-3 * rng.standard_normal(A.shape)
        X = prox(A, np.ones(count), accuracy=accuracy)
        assert_is_prox(packing, X, A, 1.0, accuracy=accuracy)
        assert_allclose(spectrum(packing, X)[:, 0], 1e-6, rtol=0.4 if accuracy else 0.01)


@shapes
def test_the_result_is_definite_even_beyond_double_precision(rng, count, n, is_complex):
    packing = Packing(n, is_complex)
    A = with_spectrum(rng, packing, rng.choice([-1e12, 1e12], (count, n)))
    assert np.isfinite(log_det(packing, LogDetProx(packing)(A, np.ones(count)))).all()


def test_negative_eigenvalues_do_not_cancel():
    X = LogDetProx(Packing(2))(np.array([[-1e18, -1e9, 0.0]]), np.array([3.0]))
    assert_allclose(X, [[3e-18, 3e-9, 0.0]], rtol=1e-14)


@pytest.mark.parametrize(("count", "n", "is_complex"), [(400, 9, False), (400, 5, True), *DENSE])
@pytest.mark.parametrize("accuracy", [0.0, 1e-4])
def test_repeated_eigenvalues_and_zero_matrices(rng, count, n, is_complex, accuracy):
    packing = Packing(n, is_complex)
    A = with_spectrum(rng, packing, rng.choice([-0.2, 0.2], (count, n)) + 0.7)
    A[0] = 0.0
    for step in 1.0, 0.0:
        X = LogDetProx(packing)(A, np.full(count, step), accuracy=accuracy)
        assert_is_prox(packing, X, A, step, accuracy=accuracy)
    assert not X[0].any()


def test_thousands_of_warm_calls_do_not_drift(rng):
    packing = Packing(6)
    prox = LogDetProx(packing)
    for A in rng.standard_normal((3000, 4, packing.size)):
        X = prox(A, np.ones(4))
    assert_is_prox(packing, X, A, 1.0)


@pytest.mark.parametrize(("n", "is_complex"), [(70, False), (70, True), (200, False), (200, True)])
def test_large_matrices_are_seldom_decomposed(rng, decompositions, n, is_complex):
    packing = Packing(n, is_complex)
    prox, A = LogDetProx(packing), with_spectrum(rng, packing, rng.uniform(-4, 3, (1, n)))
    for accuracy in 1e-2, 1e-3, 1e-4, 1e-5, 5e-6:
        assert_is_prox(packing, prox(A, [1.0], accuracy=accuracy), A, 1.0, accuracy=accuracy)
    assert decompositions == []
    for _ in range(4):
        A = A + 5e-3 * rng.standard_normal(A.shape) / n
        assert_is_prox(packing, prox(A, [1.0], accuracy=1e-8), A, 1.0, accuracy=1e-8)
    assert decompositions == [1]


def test_matrices_of_one_batch_can_take_different_routes(rng, decompositions):
    packing = Packing(70)
    values = rng.uniform(-1, 1, (4, 70)) * np.array([[1], [1e4], [3], [1e4]])
    prox, A = LogDetProx(packing), with_spectrum(rng, packing, values)
    for _ in range(2):
        assert_is_prox(packing, prox(A, np.ones(4), accuracy=1e-4), A, 1.0, accuracy=1e-4)
        A = A + 1e-5 * rng.standard_normal(A.shape)
        A[3] *= -1
    assert decompositions == [2, 1]


@pytest.mark.parametrize("is_complex", [False, True])
def test_lanczos_finds_the_ends_within_its_margin(rng, is_complex):
    packing = Packing(80, is_complex)
    values = rng.uniform(-1, 1, (30, 80)) ** 3
    values[:10] = rng.choice([-1.0, 0.5], (10, 80))
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    ends = ritz_ends(packing.unpack(with_spectrum(rng, packing, values), single=True))
    miss = abs(ends - np.sort(values)[:, [0, -1]]) / np.ptp(values, axis=1, keepdims=True)
    assert miss.max() < MARGIN / 5


@shapes
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("column", [0, -1])
def test_a_bad_row_spoils_neither_its_neighbours_nor_later_calls(
    rng, count, n, is_complex, bad, column
):
    packing = Packing(n, is_complex)
    prox, A = LogDetProx(packing), rng.standard_normal((count, packing.size))
    spoilt = A.copy()
    spoilt[0, column] = bad
    for _ in range(2):
        X = prox(spoilt, np.ones(count))
        assert not np.isfinite(X[0]).all()
        assert_is_prox(packing, X[1:], A[1:], 1.0)
        assert_is_prox(packing, prox(A, np.ones(count)), A, 1.0)
    assert log_det(packing, spoilt)[0] == -np.inf
    assert np.isnan(least_eigenvalue(packing, spoilt)[0])


@pytest.mark.parametrize("n", [3, 30, 70])
def test_splitting_threads_and_pickling_change_nothing(rng, n):
    packing = Packing(n)
    A, step = rng.standard_normal((11, packing.size)), np.r_[0:11] % 3.0
    prox = LogDetProx(packing)
    whole = prox(A, step)
    with ThreadPoolExecutor(2) as pool:
        blocks = slice(0, 0), slice(0, 1), slice(1, 6), slice(6, 11)
        parts = pool.map(lambda block: LogDetProx(packing)(A[block], step[block]), blocks)
    assert_allclose(np.concatenate(list(parts)), whole, atol=1e-12)
    assert_array_equal(pickle.loads(pickle.dumps(prox))(A, step), whole)
    assert_allclose(prox(A[::-2], step[::-2]), whole[::-2], atol=1e-12)


@pytest.mark.parametrize("n", [3, 150])
def test_an_empty_batch(n):
    packing = Packing(n)
    prox, X = LogDetProx(packing), np.empty((0, packing.size))
    assert prox(X, np.empty(0)).shape == inverse(packing, X).shape == X.shape
    assert prox.extremes.shape == (0, 2)
    assert log_det(packing, X).shape == least_eigenvalue(packing, X).shape == (0,)


@pytest.mark.parametrize(("count", "n", "is_complex"), [*TILED, (2, 131, False), (2, 131, True)])
@pytest.mark.parametrize("scale", [1e-18, 1.0, 1e18])
def test_functions_of_matrices_with_a_known_spectrum(rng, count, n, is_complex, scale):
    packing = Packing(n, is_complex)
    values = scale * 10 ** rng.uniform(-2, 2, (count, n))
    values[0, -1] *= -1
    X = with_spectrum(rng, packing, values)
    assert_allclose(least_eigenvalue(packing, X), values.min(axis=1), rtol=1e-9)
    assert_allclose(log_det(packing, X), np.r_[-np.inf, np.log(values[1:]).sum(1)], atol=1e-9)
    assert log_det(packing, 0 * X).max() == -np.inf
    inverses = packing.unpack(inverse(packing, X))
    assert np.isnan(inverses[0]).all()
    assert abs(inverses[1:] @ packing.unpack(X[1:]) - np.eye(n)).max() < 1e-9


@pytest.mark.parametrize("n", [8, 131])
def test_the_units_of_the_variables_do_not_matter(rng, n):
    packing = Packing(n)
    X = with_spectrum(rng, packing, rng.uniform(1, 5, (2, n)))
    units = 10 ** rng.uniform(-9, 9, n)
    scales = units[packing.rows] * units[packing.cols]
    assert_allclose(log_det(packing, X * scales), log_det(packing, X) + 2 * np.log(units).sum())
    assert_allclose(inverse(packing, X * scales) * scales, inverse(packing, X), atol=1e-13)


@pytest.mark.parametrize("n", [5, 80])
@pytest.mark.parametrize("is_complex", [False, True])
def test_rough_extremes_hold_at_any_condition_number(rng, n, is_complex):
    packing, conditions = Packing(n, is_complex), np.array([1.0, 3.0, 7.0, 30.0, 1e8])
    axes = np.linalg.eigh(packing.unpack(rng.normal(size=packing.size))).eigenvectors
    values = 1e-3 * conditions[:, None, None] ** np.linspace(0, 1, n)
    ratios = rough_extremes(packing, packing.pack(axes * values @ axes.conj().T))
    ratios /= values[:, 0, [0, -1]]
    assert (np.abs(np.log(ratios)) < np.log(1.1)).all()
    indefinite = packing.pack(np.diag(np.linspace(-1, 2, n)))[None]
    assert_allclose(rough_extremes(packing, indefinite), [[-1, 2]])


def test_bad_arguments_are_named():
    prox = LogDetProx(Packing(2))
    with pytest.raises(ValueError, match=r"A must have shape \(B, 3\)"):
        prox(np.ones((2, 4)), np.ones(2))
    with pytest.raises(ValueError, match="step must be nonnegative, but row 1"):
        prox(np.ones((2, 3)), [1.0, -1.0])
    with pytest.raises(ValueError, match="upper must be positive"):
        prox(np.ones((2, 3)), np.ones(2), upper=0.0)
