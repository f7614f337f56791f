"""``converged_`` on trending, filtered and nearly collinear rows, for every kind of vertex."""

import itertools
import warnings

import numpy as np
import pytest
from hard_data import common_factor, filtered, levels

import stratgm
from stratgm import graphs

DATA = {"levels": levels(5), "filtered": filtered(4, 300), "factor": common_factor(4)}
MODELS = {
    "covariance": lambda: stratgm.StratifiedCovariance(),
    "granger": lambda: stratgm.StratifiedGranger(lags=2),
    "ar": lambda: stratgm.StratifiedAR(lags=2),
    "spectral": lambda: stratgm.StratifiedSpectral(),
    "sem": lambda: stratgm.StratifiedSEM(),
    "ising": lambda: stratgm.StratifiedIsing(),
    "regression": lambda: stratgm.StratifiedRegressor(),
    "classifier": lambda: stratgm.StratifiedClassifier(),
}


def fit(name, X, **options):
    model = MODELS[name]().set_params(graph=graphs.path(3), alpha=0.05, n_jobs=1, **options)
    strata, is_high = np.arange(len(X)) * 3 // len(X), np.median(X, axis=0) < X
    if name == "regression":
        return model.fit(X[:, 1:], X[:, 0] / X[:, 0].std(), strata=strata)
    if name == "classifier":
        return model.fit(X[:, 1:], is_high[:, 0], strata=strata)
    return model.fit(is_high if name == "ising" else X, strata=strata)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model cannot be identified")
@pytest.mark.filterwarnings("ignore:the relaxation is not exact")
@pytest.mark.parametrize(
    ("name", "data", "coupling"), list(itertools.product(MODELS, DATA, ["laplacian", "fused"]))
)
def test_a_fit_that_says_it_converged_is_near_the_optimum(name, data, coupling):
    options = {"coupling": coupling, "strength": 0.1}
    loose, usual = (fit(name, DATA[data], tol=tol, **options) for tol in (1e-4, 1e-6))
    with warnings.catch_warnings(action="ignore"):  # any lower objective serves as evidence
        best = fit(name, DATA[data], tol=1e-11, max_iter=3000, **options).objective_
    for model in (loose, usual):
        assert model.converged_
        assert model.objective_ - best <= 10 * model.tol * max(1, abs(best))
        assert not model.objective_ - best > getattr(model, "duality_gap_", np.nan) + 1e-12


@pytest.mark.filterwarnings("ignore:no convergence")
@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network", "group", None])
@pytest.mark.parametrize("data", DATA)
def test_grangers_gap_is_a_bound_at_every_iteration(data, coupling):
    options = {"coupling": coupling, "strength": 0.1, "standardize": data != "filtered"}
    best = fit("granger", DATA[data], tol=1e-12, **options).objective_
    for max_iter in (1, 2, 5, 12, 30, 10_000):
        model = fit("granger", DATA[data], max_iter=max_iter, **options)
        assert model.objective_ - best <= model.duality_gap_ + 1e-14
    assert model.duality_gap_ <= 1e-6 * max(1, model.objective_)


def test_granger_claims_no_proof_with_fewer_rows_than_regressors():
    model = fit("granger", DATA["factor"][:24], strength=0.1)
    assert model.converged_
    assert np.isnan(model.duality_gap_)
