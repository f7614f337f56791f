"""A fit that is kept as its links answers as the same fit does when kept dense."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

import stratgm
from stratgm import StratifiedCovariance

N = 320
RNG = np.random.default_rng(0)
X = RNG.normal(size=(600, N))
X[:, 1:] += 0.7 * X[:, :-1]
X *= RNG.uniform(0.5, 3, N)
STRATA = np.arange(600) % 2


def fit(model, fewest_variables):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("stratgm.kernels._sparse_inverse.FEWEST_VARIABLES", fewest_variables)
        return model.fit(X, strata=STRATA)


def new():
    return StratifiedCovariance(alpha=0.3, coupling="group", strength=0.05)


@pytest.fixture(scope="module")
def dense():
    return fit(new(), N + 1)


def test_links_and_scores_need_no_dense_array(dense):
    model = fit(new(), N)
    pd.testing.assert_frame_equal(model.link_table(threshold=0.1), dense.link_table(threshold=0.1))
    assert list(model.network(1).edges) == list(dense.network(1).edges) != []
    assert model.compare(0, 1) == dense.compare(0, 1)
    np.testing.assert_array_equal(model.topology(), dense.topology())
    np.testing.assert_allclose(model.precision_csr(1).toarray(), dense.precision_[1])
    np.testing.assert_allclose(dense.precision_csr(1).toarray(), dense.precision_[1])
    np.testing.assert_allclose(model.at(1).covariance, dense.covariance_[1], atol=1e-12)
    np.testing.assert_allclose(*(m.score_samples(X, strata=STRATA) for m in (model, dense)))
    assert not {"precision_", "covariance_"} & set(vars(model))


def test_a_file_holds_the_links_alone(dense, tmp_path):
    model = fit(new(), N)
    np.testing.assert_allclose(model.covariance_, dense.covariance_, atol=1e-12)
    stratgm.save(model, tmp_path / "sparse.npz")
    assert (tmp_path / "sparse.npz").stat().st_size < dense.precision_.nbytes / 4
    for back in (stratgm.load(tmp_path / "sparse.npz"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(back.precision_, dense.precision_)
        assert 0 <= back.duality_gap_ == model.duality_gap_ <= 1e-6 * abs(model.objective_)


def test_a_refit_forgets_the_other_form(dense):
    model = fit(new().set_params(alpha=0.4), N + 1)
    for alpha, fewest in [(0.3, N), (0.4, N), (0.3, N + 1)]:
        fit(model.set_params(alpha=alpha), fewest)
        assert np.allclose(model.precision_, dense.precision_) == (alpha == 0.3)
        assert np.allclose(model.covariance_, dense.covariance_) == (alpha == 0.3)


def test_an_unfitted_model_has_no_results():
    assert not hasattr(new(), "precision_")
    with pytest.raises(NotFittedError):
        new().precision_csr()
