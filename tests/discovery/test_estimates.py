"""The estimates, tests and probabilities, each against an independent computation."""

import itertools

import known_networks as known
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, special, stats

import stratgm
from stratgm import graphs
from stratgm.discovery import _tree
from stratgm.discovery._findings import passes, q_values
from stratgm.discovery._slab import Size

pytestmark = pytest.mark.filterwarnings("error::stratgm.AssumptionWarning")


def test_granger_estimates_are_least_squares_in_the_units_of_the_data():
    rng = np.random.default_rng(0)
    coef = np.array([[[0.3, 0.0], [0.5, 0.2]], [[0.0, 0.0], [-0.3, 0.1]]])
    X = known.recording(rng, coef, 200) * [100, 0.1] + 7
    table = stratgm.NetworkDiscovery(stratgm.StratifiedGranger(lags=2)).fit(X)
    table, inflation = table.link_table(by_lag=True, level=0.9), table.inflation_[0]

    fit = sm.OLS(X[2:, 1], sm.add_constant(np.hstack([X[1:-1], X[:-2]]))).fit()
    assert table[["source", "target", "lag"]].values.tolist() == [[0, 1, 1], [0, 1, 2]]
    np.testing.assert_allclose(table["estimate"], fit.params[[1, 3]], rtol=1e-6)
    width = np.diff(fit.conf_int(0.1)[[1, 3]])[:, 0] * np.sqrt(inflation)
    np.testing.assert_allclose(table["upper"] - table["lower"], width, rtol=1e-6)


def test_a_full_network_has_the_sample_partial_correlations():
    precision = np.array([[1, 0.4, -0.3], [0.4, 1, 0.3], [-0.3, 0.3, 1]])
    X = np.random.default_rng(0).multivariate_normal([1, 2, 3], np.linalg.inv(precision), 500)
    found = stratgm.NetworkDiscovery(stratgm.StratifiedCovariance()).fit(X * [1, 10, 100])
    table, theta = found.link_table(), np.linalg.inv(np.cov(X.T))
    expected = (-theta / np.sqrt(np.outer(*[theta.diagonal()] * 2)))[np.triu_indices(3, 1)]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-6)
    np.testing.assert_allclose(table["weight"], expected, rtol=1e-6)
    fisher = np.tanh(np.arctanh(expected) + 1.96 * np.sqrt(found.inflation_[0] / (500 - 4)))
    np.testing.assert_allclose(table["upper"], fisher, atol=1e-3)
    np.testing.assert_allclose(found.best_estimator_.link_table()["weight"], expected, atol=1e-3)


@pytest.mark.parametrize(("source", "target", "lag"), [(0, 1, 2), (1, 0, -2)])
def test_at_a_positive_lag_the_source_leads(source, target, lag):
    X = np.random.default_rng(0).normal(size=(2000, 2))
    X[2:, target] += 0.5 * X[:-2, source]
    row = stratgm.NetworkDiscovery(stratgm.StratifiedAR(lags=2)).fit(X).link_table().squeeze()
    assert (row["source"], row["lag"]) == (0, lag)
    assert row["lower"] < 0.5 / np.sqrt(1.25) < row["upper"]


def test_subjects_give_the_t_interval_of_their_own_estimates():
    rng = np.random.default_rng(0)
    parts = [
        known.recording(rng, np.array([[[0.3, 0], [b, 0.3]]]), 300) + rng.normal(size=2)
        for b in rng.normal(0.6, 0.25, 9)
    ]
    found = stratgm.NetworkDiscovery(stratgm.StratifiedGranger()).fit(parts, subject=range(9))
    own = [sm.OLS(x[1:, 1], sm.add_constant(x[:-1])).fit().params[1] for x in parts]
    row = found.link_table().iloc[0]
    expected = np.mean(own), *stats.ttest_1samp(own, 0).confidence_interval()
    np.testing.assert_allclose(row[["estimate", "lower", "upper"]].astype(float), expected, 1e-6)


@pytest.mark.parametrize("power", [1, 4])
def test_the_bayes_factor_is_the_integral(power):
    size, weight, value = Size(0.4, power), 30.0, 0.5
    spread = 0.4 / np.sqrt(1 + 2 * power)

    def integral(function):
        return integrate.quad(
            lambda b: b ** (2 * power) * stats.norm.pdf(b, 0, spread) * function(b), -5, 5
        )[0]

    mean = integral(lambda b: np.exp(weight * (value * b - b * b / 2))) / integral(lambda b: 1)
    found = size.log_factor(np.array(weight), np.array((weight * value) ** 2), np.array(1))
    assert found == pytest.approx(np.log(mean))


@pytest.mark.parametrize("graph", [graphs.grid(2, 3), graphs.Graph(range(6), [(0, 3), (4, 5)])])
def test_sum_product_equals_enumeration(graph):
    logs = np.random.default_rng(0).normal(size=(6, 4)) * [0.5, 2, 5, 20]
    states = np.array(list(itertools.product([0, 1], repeat=6)))[1:]
    for chain in _tree.chains(graph):
        above = np.where(chain.parent < 0, 0, states[:, chain.parent])
        on = chain.on[above, np.arange(6)]
        prior = np.log(np.where(states, on, 1 - on)).sum(axis=1)
        joint = (prior - special.logsumexp(prior))[:, None] + states @ logs
        posterior = special.softmax(joint, axis=0)

        case = _tree._Case.of(chain, logs, None)
        np.testing.assert_allclose(case.evidence, special.logsumexp(joint, axis=0), atol=1e-6)
        np.testing.assert_allclose(case.each, states.T @ posterior, atol=1e-6)
        np.testing.assert_allclose(case.everywhere, posterior[-1], atol=1e-6)
        np.testing.assert_allclose(case.alone, posterior[2 ** np.arange(6)[::-1] - 1], atol=1e-6)
        if chain.learns:
            changes = ((states != above).T @ posterior)[chain.parent >= 0]
            np.testing.assert_allclose(case.changes[chain.parent >= 0], changes, atol=1e-6)


def test_a_drift_has_the_likelihood_of_a_random_walk():
    chain, rng = _tree.chains(graphs.path(5))[-1], np.random.default_rng(0)
    weight, value = rng.uniform(1, 5, (5, 1)), rng.normal(size=(5, 1))
    walk = np.minimum.outer(range(1, 6), range(1, 6))
    logs, expected = [], []
    for step in (0.0, 0.3):
        logs.append(chain.drift(weight, value, np.array([step]))[0])
        covariance = 1e6 + step * walk + np.diag(1 / weight[:, 0])
        expected.append(stats.multivariate_normal.logpdf(value[:, 0], cov=covariance))
    np.testing.assert_allclose(np.diff(logs), np.diff(expected), atol=1e-4)


def test_q_values_are_the_mean_doubt_of_all_that_are_as_sure():
    probability = np.array([0.9, 1.0, 0.4, 0.9, 1.0])
    np.testing.assert_allclose(q_values(probability), [0.05, 0, 0.16, 0.05, 0])
    assert passes(probability, 0.2).tolist() == [True, True, False, True, True]
