"""The divergence between spectra."""

import ar_reference
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stratgm import StratifiedAR, datasets
from stratgm.metrics import spectral_kl_divergence


@pytest.mark.parametrize(("lags", "radius"), [(0, 0.7), (3, 0.7), (2, 1.1)])
def test_the_closed_form_equals_the_integral(lags, radius):
    truth = StratifiedAR(lags=2).fit(ar_reference.recording(0, 100))
    other = StratifiedAR(lags=lags, center="none").fit(ar_reference.recording(1, 40, radius=radius))
    assert other.stable_[0] == (radius < 1)
    S, G = (model.spectrum(n_freqs=1024)[1] for model in (truth, other))
    ratio = np.linalg.solve(G[0], S[0])
    terms = (np.trace(ratio, axis1=1, axis2=2).real - np.linalg.slogdet(ratio)[1] - 3) / 2
    integral = np.trapezoid(terms, dx=1 / 512)
    assert_allclose(spectral_kl_divergence(truth, other), [integral], rtol=1e-8)
    assert_allclose(spectral_kl_divergence(S, G), [integral], rtol=1e-8)


def test_one_vertex_is_compared_with_all():
    truth = datasets.make_ar(5, n_vertices=3, random_state=0)
    found = spectral_kl_divergence(truth, (truth.coef[1], truth.noise_covariance[1]))
    assert found[1] < 1e-12 < min(found[0], found[2])


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        (([[[1.1]]], [[1.0]]), "not stable"),
        (([[[0.1]]], [[-1.0]]), "positive definite"),
        ((np.zeros((1, 2, 2)), np.eye(2)), "2 variables"),
        (np.ones((5, 1, 1)), "two arrays of spectra"),
    ],
)
def test_bad_arguments_are_refused(truth, message):
    with pytest.raises(ValueError, match=message):
        spectral_kl_divergence(truth, ([[[0.5]]], [[1.0]]))
