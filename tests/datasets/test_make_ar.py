"""Random models with sparse inverse spectra."""

import ar_reference
import numpy as np
import pytest
from numpy.testing import assert_allclose

from stratgm import datasets
from stratgm.kernels._recursion import spectral_radius


@pytest.mark.parametrize("kind", ["spectrum", "triangular"])
@pytest.mark.parametrize("lags", [1, 2, 4])
def test_models_are_stable_and_have_their_inverse_spectrum(kind, lags):
    truth = datasets.make_ar(12, lags=lags, n_vertices=3, n_changes=5, kind=kind, random_state=lags)
    assert (spectral_radius(truth.coef) < 1).all()
    assert_allclose(
        truth.topology.sum(axis=(1, 2)) // 2, [10, 15, 20], atol=3 * (kind != "spectrum")
    )
    assert (truth.topology[:-1] <= truth.topology[1:]).all()
    for k in range(3):
        filters = np.hstack([np.eye(12), *-truth.coef[k]])
        X = filters.T @ np.linalg.solve(truth.noise_covariance[k], filters)
        assert_allclose(ar_reference.block_sums(X, 12), truth.inverse_spectrum_coef[k], atol=1e-10)


def test_a_seed_fixes_the_rows():
    first, second = (datasets.make_ar(4, random_state=0).sample(9, random_state=1) for _ in "ab")
    assert (first[0] == second[0]).all()


def test_too_many_links_are_refused():
    with pytest.raises(ValueError, match="allow only 6"):
        datasets.make_ar(4, density=1.0, n_vertices=2)
