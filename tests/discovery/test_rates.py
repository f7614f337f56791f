"""What is found in known networks, on average over a few seeds."""

from functools import partial

import known_networks as known
import numpy as np
import pandas as pd
import pytest

import stratgm
from stratgm import graphs

pytestmark = pytest.mark.filterwarnings("error::stratgm.AssumptionWarning")

CASES = {
    "granger": (partial(known.granger, lags=2, rows=400), 6),
    "covariance": (partial(known.covariance, rows=400), 6),
    "ar": (partial(known.autoregressive, rows=800), 4),
    "spectral": (partial(known.autoregressive, n=8, rows=1000, spectral=True), 2),
    "ising": (known.ising, 4),
    "granger subjects": (partial(known.granger, subjects=10, rows=80), 4),
    "covariance subjects": (partial(known.covariance, subjects=10, rows=80), 4),
    "brief subjects": (partial(known.covariance, subjects=150, rows=5), 4),
    "path": (partial(known.on_a_path, known.granger, n=8, rows=40), 3),
    "drift": (known.drifting, 3),
}


@pytest.mark.parametrize(("simulate", "seeds"), CASES.values(), ids=CASES)
def test_most_is_found_and_little_is_false(simulate, seeds):
    cases = [simulate(seed) for seed in range(seeds)]
    mean = pd.DataFrame([case.scores(case.discover()) for case in cases]).mean()
    assert mean["link F1"] > 0.92
    assert mean["differing F1"] > 0.65
    assert mean["link false"] < 0.08
    assert mean["differing false"] < 0.12
    assert 0.92 < mean.get("covered", 0.95) < 0.985


@pytest.mark.parametrize("simulate", [known.granger, known.covariance, known.ising])
def test_noise_has_hardly_any_links(simulate):
    cases = [simulate(seed, known.classes(3, 0, 0)) for seed in range(10)]
    assert sum(case.discover().topology().any() for case in cases) <= 2


def test_subjects_of_equal_classes_differ_only_if_they_are_ignored():
    with_subjects = without = 0
    for seed in range(4):
        case = known.granger(seed, known.classes(2, 12, 0), subjects=8)
        with_subjects += len(case.discover().difference_table(0, 1))
        case.more = {"series": case.more["subject"]}
        with pytest.warns(
            UserWarning, match="recordings of one stratum|residuals|factor|scatter|walk"
        ):
            without += len(case.discover().difference_table(0, 1))
    assert with_subjects <= 1
    assert without > 20


def test_the_graph_sharpens_a_change_point():
    case = known.on_a_path(known.granger, 0, count=30, n=8, rows=40)
    along = (case.discover().topology() != case.links).sum()
    case.estimator.set_params(graph=graphs.complete(30))
    assert along < (case.discover().topology() != case.links).sum() / 2


def test_heavy_tails_widen_the_tests():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 30)) / np.sqrt(rng.chisquare(5, (600, 1)))
    found = stratgm.NetworkDiscovery(stratgm.StratifiedCovariance()).fit(X)
    assert found.inflation_[0] > 1.7
    assert found.topology().sum() // 2 <= 1


@pytest.mark.parametrize("lags", [1, 2, 4])
def test_the_order_is_found(lags):
    found = known.granger(0, n=8, lags=lags, rows=300).discover(lags="auto")
    assert found.lags_ == found.best_estimator_.lags == lags
    case = known.autoregressive(0, n=6, lags=lags, rows=800, changes=1)
    assert case.discover(lags=[1, 2, 3, 4, 5]).lags_ == lags


def test_a_link_that_changes_its_sign_is_changed():
    rng = np.random.default_rng(0)
    X = {b: known.recording(rng, np.array([[[0.3, 0], [b, 0.3]]]), 300) for b in (0.4, -0.4)}
    found = stratgm.NetworkDiscovery(stratgm.StratifiedGranger()).fit(X)
    assert found.compare(0.4, -0.4).changed == [(0, 1)]
    row = found.difference_table(0.4, -0.4).iloc[0]
    assert row["lower"] < 0.8 < row["upper"] < row["lower"] + 0.35
