"""``converged_`` against CVXPY on trending, filtered and collinear rows, for every vertex type."""

import itertools

import ar_reference
import numpy as np
import optima
import pytest
import reference
from hard_data import common_factor, filtered, levels

import stratgm
from stratgm import graphs

DATA = {"levels": levels(5), "filtered": filtered(4, 300), "factor": common_factor(4)}
CVXPY_ERROR = 1e-7
MODELS = {
    "covariance": lambda: stratgm.StratifiedCovariance(),
    "granger": lambda: stratgm.StratifiedGranger(lags=2),
    "ar": lambda: stratgm.StratifiedAR(lags=2),
    "spectral": lambda: stratgm.StratifiedSpectral(window=np.array([1, 2 / 3, 1 / 3]), n_freqs=3),
    "sem": lambda: stratgm.StratifiedSEM(),
    "ising": lambda: stratgm.StratifiedIsing(),
    "squared": lambda: stratgm.StratifiedRegressor(),
    "logistic": lambda: stratgm.StratifiedClassifier(),
    **{
        family: lambda family=family: stratgm.StratifiedDistribution(family=family)
        for family in ("gaussian", "bernoulli", "poisson", "categorical")
    },
}


def thirds(X):
    return np.arange(len(X)) * 3 // len(X)


def inputs(name, X):
    """The arguments of ``fit``, made from real-valued rows."""
    is_high, first = np.median(X, axis=0) < X, X[:, 0] / X[:, 0].std()
    return {
        "squared": (X[:, 1:], first),
        "logistic": (X[:, 1:], is_high[:, 0]),
        "ising": (1.0 * is_high,),
        "bernoulli": (is_high,),
        "poisson": (np.round(np.exp((X - X.mean(axis=0)) / X.std(axis=0))),),
        "categorical": (np.digitize(first, np.quantile(first, [0.3, 0.7])),),
    }.get(name, (X,))


def fit(name, X, **options):
    model = MODELS[name]().set_params(graph=graphs.path(3), n_jobs=1, **options)
    model.set_params(alpha=0.0 if isinstance(model, stratgm.StratifiedDistribution) else 0.05)
    return model.fit(*inputs(name, X), strata=thirds(X))


def optimum(name, model, X):
    """By CVXPY, which is given only the model's options, means and scales."""
    strata, (X, *y) = thirds(X), inputs(name, X)
    if name == "ising":
        return optima.ising(model, X, strata)[0]
    if name in ("squared", "logistic", "gaussian"):
        X = (X - X.mean(axis=0)) / X.std(axis=0)
    if y:
        rows = X, 1.0 * y[0], strata, np.ones(len(X))
        return reference.minimise(optima.linear_objective(model, name, *rows)[0])
    if isinstance(model, stratgm.StratifiedDistribution):
        return reference.minimise(optima.distribution_objective(model, X, strata)[0])
    if name == "ar":  # with the usual settings, Clarabel undercuts the optimum by an indefinite X
        settings = {"tol_feas": 1e-11, "static_regularization_constant": 1e-11}
        return ar_reference.optimum(model, [X[strata == k] for k in range(3)], **settings)
    X = (X - model.mean_[strata]) / model.scale_
    if name == "granger":
        return optima.granger(model, [[X[strata == k]] for k in range(3)])
    if name == "spectral":
        return optima.spectral(model, [X[strata == k] for k in range(3)])
    return getattr(optima, name)(model, X, strata)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model cannot be identified")
@pytest.mark.filterwarnings("ignore:the relaxation is not exact")
@pytest.mark.parametrize(
    ("name", "data", "coupling"), list(itertools.product(MODELS, DATA, ["laplacian", "fused"]))
)
def test_a_fit_that_says_it_converged_is_near_the_optimum(name, data, coupling):
    options = {"coupling": coupling, "strength": 0.1}
    loose, usual = (fit(name, DATA[data], tol=tol, **options) for tol in (1e-4, 1e-6))
    best = optimum(name, usual, DATA[data])
    for model in (loose, usual):
        assert model.converged_
        assert reference.relative_gap(model.objective_, best) <= 10 * model.tol
        proven = getattr(model, "duality_gap_", np.nan)
        assert not model.objective_ - best > proven + CVXPY_ERROR * max(1, abs(best))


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
