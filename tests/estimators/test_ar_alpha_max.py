"""The least alpha that empties an autoregressive model, against CVXPY and a closed form."""

import copy

import ar_reference
import numpy as np
import pytest
from ar_reference import recording

from stratgm import StratifiedAR, datasets, graphs, metrics

EVERY_PAIR = ~np.eye(3, dtype=bool)


def gain_from_links(model, recordings, alpha):
    """By how much CVXPY's optimum falls once the links are allowed."""
    free, held = (copy.copy(model).set_params(alpha=alpha, zeros=z) for z in (None, EVERY_PAIR))
    return ar_reference.optimum(held, recordings) - ar_reference.optimum(free, recordings)


@pytest.mark.filterwarnings("ignore:the relaxation is not exact")
@pytest.mark.parametrize(
    ("length", "options"),
    [
        (60, {"coupling": "laplacian"}),
        (60, {"coupling": "fused"}),
        (60, {"coupling": "fused", "norm": 1, "penalize_diagonal": True}),
        (60, {"coupling": "network", "standardize": False}),
        (60, {"coupling": "group"}),
        (60, {"coupling": "group", "norm": 1, "method": "maxent"}),
        (60, {"coupling": None, "norm": 2, "penalize_diagonal": True}),
        (9, {"coupling": None}),  # not exact
    ],
)
def test_alpha_max_is_where_the_last_link_goes(length, options):
    recordings = [recording(k, length + length // 2 * k) * [0.5, 1, 2] for k in range(3)]
    data = dict(enumerate(recordings))
    model = StratifiedAR(graphs.path(3), lags=2, strength=0.2, n_jobs=1, **options)
    top = model.alpha_max(data)
    assert not model.set_params(alpha=top).fit(data).topology().any()
    assert abs(gain_from_links(model, recordings, top)) < 1e-6
    assert gain_from_links(model, recordings, 0.98 * top) > 3e-6
    assert model.set_params(alpha=0.998 * top, tol=1e-10).fit(data).topology().any()


def test_with_maximum_entropy_it_is_the_largest_sum_of_cross_covariances():
    x = recording(0, 200)
    C, _ = ar_reference.covariance(x, 2, "maxent")
    blocks = np.abs(C[:3].reshape(3, 3, 3)).sum(axis=1)
    model = StratifiedAR(lags=2, method="maxent", center="none", standardize=False)
    assert model.alpha_max(x) == pytest.approx((blocks + blocks.T)[EVERY_PAIR].max(), 1e-6)


def test_the_empty_fit_of_one_vertex_has_its_own_model_and_gap():
    x, model = recording(0, 200), StratifiedAR(lags=2)
    model.set_params(alpha=(1 - 1e-5) * model.alpha_max(x)).fit(x)
    assert not model.topology().any()
    assert np.abs(model.coef_[0][:, EVERY_PAIR]).max() < 1e-12
    assert 0 <= model.duality_gap_ < 2e-6 * abs(model.objective_)


@pytest.mark.parametrize("penalize_diagonal", [False, True])
def test_it_is_zero_where_there_is_no_link_to_remove(penalize_diagonal):
    x, model = recording(0, 50), StratifiedAR(penalize_diagonal=penalize_diagonal)
    assert model.alpha_max(x[:, :1]) == 0
    assert model.set_params(zeros=EVERY_PAIR).alpha_max(x) == 0


def test_a_roc_path_needs_no_alphas():
    truth = datasets.make_ar(6, lags=1, density=0.3, random_state=0)
    assert metrics.roc_path(truth, StratifiedAR(), truth.sample(2000, random_state=0)[0]).area > 0.9
