"""Packing of lags, Schur factors and spectral factorisation."""

import ar_reference
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

from stratgm.kernels import _recursion, _schur, _triangles
from stratgm.kernels._lag_packing import LagPacking
from stratgm.kernels._spectral_factor import autoregression, spectral_factor, stein


def positive_definite(count, order, seed=0):
    return _schur.gram(np.random.default_rng(seed).normal(size=(count, 2 * order, order)))


@pytest.mark.parametrize(("n", "lags"), [(1, 2), (3, 0), (4, 3)])
def test_packing_is_isometric_and_its_maps_are_adjoint(n, lags):
    packing = LagPacking(n, lags)
    X, z = (
        positive_definite(1, packing.order),
        np.random.default_rng(1).normal(size=(1, packing.size)),
    )
    assert_allclose(packing.pack(packing.unpack(z)), z)
    assert np.linalg.norm(packing.unpack(z)) == pytest.approx(np.linalg.norm(z))
    assert_allclose(packing.unpack(packing.sums(X))[0], ar_reference.block_sums(X[0], n))
    assert np.vdot(packing.toeplitz(z), X) == pytest.approx(np.vdot(z, packing.sums(X)))
    assert_allclose(packing.sums(packing.toeplitz(packing.least_change(z))), z)
    assert_allclose(packing.means(packing.toeplitz(z)), z)
    assert_allclose(packing.first_row(packing.toeplitz(z)), z)


@pytest.mark.parametrize(("n", "lags"), [(1, 2), (3, 0), (4, 3)])
def test_packing_equals_its_twin_by_tables(n, lags):
    packing, rng = LagPacking(n, lags), np.random.default_rng(0)
    places = [(lag, i, i) for i in range(n) for lag in range(lags + 1)]
    for i, j in zip(*np.triu_indices(n, 1), strict=True):
        places += [(lag, i, j) for lag in range(lags + 1)]
        places += [(lag, j, i) for lag in range(1, lags + 1)]
    (lag, i, j), Y = np.transpose(places), rng.normal(size=(lags + 1, n, n))
    Y[0] += Y[0].T
    y = (Y[lag, i, j] * np.where((lag == 0) & (i != j), np.sqrt(2), 1))[None]
    terms = range(lags + 1)
    T = np.block([[Y[b - a] if b >= a else Y[a - b].T for b in terms] for a in terms])
    assert_allclose(packing.pack(Y[None]), y)
    assert_allclose(packing.toeplitz(y)[0], T)
    assert_allclose((y[0] / packing.scale)[packing.columns], T)
    assert_allclose(packing.band(y, n, packing.order)[0], np.hstack([Y[0], *Y[1:] / 2]))
    values, (rows, cols) = rng.normal(size=n), packing.links()
    assert_allclose(packing.link_products(values), values[rows] * values[cols])


def test_triangles_give_back_any_entries():
    matrices, rows, columns = positive_definite(2, 5), np.array([4, 0, 2]), np.array([1, 4])
    packed, wanted = _triangles.triangles(matrices), matrices[:, rows[:, None], columns]
    assert_allclose(_triangles.squares(packed), matrices)
    assert_allclose(_triangles.submatrices(packed, rows, columns), wanted)
    assert_allclose(_triangles.entries(packed, rows[:, None], columns), wanted)


@pytest.mark.parametrize(("order", "n_rows"), [(40, 40), (201, 101), (200, 200)])
def test_inverse_root_and_whitening_in_place(order, n_rows):
    V, A = positive_definite(2, order), positive_definite(2, order, seed=1)
    whole = np.linalg.cholesky(np.linalg.inv(V)).swapaxes(1, 2)
    roots, _ = _schur.inverse_root(V, n_rows, overwrite=True)
    assert_allclose(roots, whole[:, :n_rows], atol=1e-12)
    assert_allclose(_schur.whiten(whole, A.copy()), whole @ A, atol=1e-10)


@pytest.mark.parametrize("n_rows", [2, 7])
def test_inverse_root_equals_its_twin_and_flags_indefinite_matrices(n_rows):
    V = positive_definite(3, 7)
    V[1, 0, 0] = -1.0
    roots, logs = _schur.inverse_root_looped(V, n_rows)
    for found, twin in zip((roots, logs), _schur.inverse_root_lapack(V, n_rows), strict=True):
        assert_allclose(found, twin, atol=1e-13)
        assert np.isnan(found[1]).all()
    assert_allclose(roots[0] @ V[0] @ roots[0].T, np.eye(n_rows), atol=1e-13)
    assert logs[2].sum() == pytest.approx(np.linalg.slogdet(V[2])[1])


def test_the_hessian_equals_its_twin():
    packing = LagPacking(3, 2)
    arguments = *(positive_definite(2, 9, seed) for seed in range(4)), packing.columns, packing.size
    twin = _schur.structured_hessian_numpy(*arguments)
    assert_allclose(_schur.structured_hessian(*arguments), twin, atol=1e-9)


@pytest.mark.parametrize(("n", "lags", "radius"), [(1, 1, 0.5), (3, 3, 0.999), (20, 2, 0.9)])
def test_spectral_factor_recovers_a_stable_model(n, lags, radius):
    coef = np.random.default_rng(0).normal(size=(lags, n, n))
    coef *= (radius / _recursion.spectral_radius(coef)) ** np.arange(1, lags + 1)[:, None, None]
    noise, packing = positive_definite(1, n), LagPacking(n, lags)
    filters = np.hstack([np.eye(n), *-coef])
    y = packing.sums(filters.T @ np.linalg.inv(noise) @ filters)
    found, found_noise = autoregression(spectral_factor(packing, y))
    assert_allclose(found[0], np.hstack(coef), atol=1e-9)
    assert_allclose(found_noise, noise, atol=1e-8)


def test_spectral_factor_finds_the_edge_of_the_cone():
    y = np.array([[1.0, 0.3, 0.7 - 1e-9], [1.0, -0.3, -0.7 - 1e-9]])  # the second is negative at 0
    factors = spectral_factor(LagPacking(1, 2), y)
    assert np.isfinite(factors[0]).all()
    assert np.isnan(factors[1]).all()


def test_stein_equals_scipy():
    F = np.random.default_rng(0).normal(size=(2, 5, 5))
    F *= ([0.2, 0.99] / np.abs(np.linalg.eigvals(F)).max(axis=1))[:, None, None]
    Q = positive_definite(2, 5)
    assert_allclose(stein(F, Q), list(map(solve_discrete_lyapunov, F, Q)), rtol=1e-9)
