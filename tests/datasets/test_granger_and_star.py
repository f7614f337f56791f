"""The generators draw from the models that they describe."""

import numpy as np
import pytest
from scipy import signal
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.var_model import VARProcess

from stratgm import datasets


@pytest.mark.parametrize("lags", [1, 3])
def test_granger_models_are_nested_sparse_and_stable(lags):
    truth = datasets.make_granger(8, lags=lags, density=0.25, n_changes=3, random_state=0)
    assert list(truth.topology.sum(axis=(1, 2))) == [14, 17, 20]
    np.testing.assert_array_equal(truth.coef[2] * (truth.coef[0] != 0), truth.coef[0])
    X, strata = truth.sample([10, 0, 20_000], random_state=0)
    fit = VAR(X[strata == 2]).fit(lags, trend="n")
    np.testing.assert_allclose(fit.coefs, truth.coef[2], atol=0.03)
    np.testing.assert_allclose(fit.sigma_u, truth.noise_covariance[2], atol=0.04)
    for coef in truth.coef:
        assert VARProcess(coef, None, np.eye(8)).is_stable()


def test_a_recording_is_stationary_from_its_first_row():
    truth = datasets.make_granger(
        3, n_vertices=1, density=0.5, spectral_radius=0.97, random_state=1
    )
    rng = np.random.default_rng(0)
    starts = np.array([truth.sample(2, random_state=rng)[0].ravel() for _ in range(1500)])
    R = VARProcess(truth.coef[0], None, np.eye(3)).acf(1)
    expected = np.block([[R[0], R[1].T], [R[1], R[0]]])
    assert np.linalg.norm(np.cov(starts.T) - expected) < 0.1 * np.linalg.norm(expected)


def test_the_star_has_its_spectrum():
    truth = datasets.make_star(7, n_vertices=2)
    eigenvalues = 1 / np.linalg.eigvalsh(truth.precision(64))
    assert 1 <= eigenvalues.min() < eigenvalues.max() <= 10
    assert truth.topology[1, 0].nonzero()[0].tolist() == [2, 3, 4, 5]
    X, strata = truth.sample([5, 50_000], random_state=0)
    x = X[strata == 1].T
    welch = signal.csd(x[None], x[:, None], nperseg=32, return_onesided=False, detrend=False)[1]
    expected = np.linalg.inv(truth.precision(32)[1])
    assert np.linalg.norm(welch.transpose(2, 0, 1) - expected) < 0.07 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (datasets.make_granger, {"density": 1.0}, "allow only 90"),
        (datasets.make_granger, {"spectral_radius": 1.0}, "below 1"),
        (datasets.make_star, {"link": 0.3}, "indefinite"),
        (datasets.make_star, {"n_variables": 4}, "at least n_links"),
    ],
)
def test_impossible_models_are_refused(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)
