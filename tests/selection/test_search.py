import numpy as np
import pytest
import zoo

from stratgm import StratifiedCovariance, StratifiedGranger, Tuned, datasets, graphs
from stratgm.selection._data import Folding, TrainingData
from stratgm.selection._line_search import Line
from stratgm.selection._ranges import Scales


def line(function):
    return Line(lambda ts: [function(t) for t in ts], (-2.0, 2.0), (-8.0, 8.0), 0.01)


def test_the_range_extends_while_the_cost_falls():
    search = line(lambda t: (t - 5.3) ** 2)
    assert search.search(1.0, 1) == pytest.approx(5.3, abs=0.05)
    assert len(search.known) <= 10


def test_the_walk_crosses_plateaus_and_failures_but_not_for_ever():
    assert line(lambda t: min(0.0, (t + 2) ** 2 - 0.5)).search(1.0, 1) == -2
    assert line(lambda t: np.inf if t < 1.5 else (t - 3) ** 2).search(1.0, 1) == 3
    flat = line(lambda t: 0.0)
    assert flat.search(1.0, 1) == 0
    assert sorted(flat.known) == [-2, -1, 0, 1, 2]
    assert line(lambda t: -t).search(1.0, 1) == 8


def scales(model, X, y, strata):
    data = TrainingData(model, X, y, {"strata": strata})
    return Scales(data.estimator, Folding(data, data.lead_in({})).whole({}))


@pytest.mark.parametrize("name", ["covariance", "granger", "spectral", "sem"])
def test_alpha_max_is_where_the_last_link_leaves(name):
    model, X, y, strata = zoo.problem(name, coupling="laplacian", tol=1e-9)
    top = scales(model, X, y, strata).alpha_max
    assert not model.set_params(alpha=1.01 * top).fit(X, strata=strata).topology().any()
    assert model.set_params(alpha=0.98 * top).fit(X, strata=strata).topology().any()


@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network"])
def test_the_strengths_range_spans_separate_to_pooled(coupling):
    X, strata, _ = zoo.data()
    X = 1e3 * X / X.std(0)
    model = StratifiedCovariance(graphs.path(zoo.LABELS), coupling=coupling, standardize=False)
    span = scales(model, X, None, strata).range("strength")
    spreads = [
        np.ptp(model.set_params(strength=s).fit(X, strata=strata).precision_, axis=0).sum()
        for s in (0.0, span.low, span.high)
    ]
    assert spreads[1] > 0.9 * spreads[0]
    assert spreads[2] < 0.05 * spreads[0]


def test_a_valley_between_two_steps_and_before_a_plateau_is_found():
    def cost(t):
        return -30 * 10**t if t < -0.5 else min(-8.0 + 3e-2 * (t < 0.5), -9.5 + 10 * (t + 0.5))

    search = Line(lambda ts: [cost(t) for t in ts], (-2.0, 2.0), (-8.0, 8.0), 0.01)
    assert search.search(1.0, 1) == pytest.approx(-0.5, abs=0.07)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("model", [StratifiedCovariance(), StratifiedGranger(lags=2)], ids=repr)
def test_with_few_rows_the_search_scores_as_well_as_a_fine_grid(model, seed):
    X = np.random.default_rng(seed).normal(size=(40, 14))
    X[:, 1:] += 0.5 * X[:, :-1].copy()
    if isinstance(model, StratifiedGranger):
        truth = datasets.make_granger(14, lags=2, density=0.1, random_state=seed)
        X = truth.sample(80, random_state=seed)[0]
    grid = Tuned(model, {"alpha": np.geomspace(0.05, 1.5, 15)}, cv=3).fit(X)
    tuned = Tuned(model, cv=3).fit(X)
    assert tuned.best_score_ > grid.best_score_ - 0.01
    assert tuned.topology().any()
    assert len(tuned.results_) < 15


def test_a_deeper_dip_beside_a_bump_is_found():
    """The held-out score of a Granger model of 200 quarters, as a cost."""
    alphas = [0.004, 0.04, 0.127, 0.18, 0.205, 0.225, 0.25, 0.28, 0.346, 0.37, 0.4, 0.45, 0.7, 40]
    costs = [265, 121, 21, 3.4, 1.7, 1.9, 4.6, 2.7, 0, 0.3, 4.6, 9.4, 10.8, 10.8]

    def cost(positions):
        return list(np.interp(positions, np.log10(np.divide(alphas, 0.04)), costs))

    assert 0.04 * 10 ** Line(cost, (-1.0, 2.0), (-7.0, 8.0), 0.42).search(1.0, 1) == pytest.approx(
        0.35, abs=0.03
    )


def test_a_valley_between_two_points_at_the_height_of_the_plateau_is_found():
    shape = {"n_vertices": 3, "density": 0.2, "n_changes": 2}
    X, strata = datasets.make_granger(10, lags=2, **shape, random_state=17).sample(
        50, random_state=17
    )
    model = StratifiedGranger(graphs.path(3), lags=2, strength=0.36, n_jobs=1)
    tuned, grid = (
        Tuned(model, {"alpha": a}).fit(X, strata=strata) for a in ("auto", [0.1, 0.2, 9])
    )
    assert tuned.best_score_ > grid.best_score_ - 0.005
    assert tuned.topology().any()
