"""Inputs, tables, the refit, saving, and refusals."""

import pickle

import known_networks as known
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import stratgm
from stratgm import NetworkDiscovery, StratifiedCovariance, StratifiedGranger, graphs

pytestmark = pytest.mark.filterwarnings("error::stratgm.AssumptionWarning")
NAMES = list("abcdef")


@pytest.fixture(scope="module")
def people():
    return known.granger(0, known.classes(2, 4, 2), n=6, subjects=6, rows=120, sizes=(0.3, 0.4))


@pytest.fixture(scope="module")
def frame(people):
    frame = pd.DataFrame(people.X, columns=NAMES)
    group, person = np.array(["ill", "well"])[people.strata], people.more["subject"]
    return frame.assign(group=group, person=[f"p{p}" for p in person], t=np.arange(1440) % 120)


@pytest.fixture(scope="module")
def found(frame):
    return NetworkDiscovery(StratifiedGranger(by="group")).fit(frame, subject="person", time="t")


def pairs(table):
    return set(zip(table["source"], table["target"], strict=True))


def named(mask):
    return {(NAMES[j], NAMES[i]) for i, j in np.argwhere(mask)}


def test_all_views_tell_the_truth(people, found):
    ill, well = people.links
    np.testing.assert_array_equal(found.topology(), people.links)
    np.testing.assert_array_equal(found.probability_ > 0.5, people.links)
    assert set(found.network("well").edges) == named(well)
    assert pairs(found.link_table().query("vertex == 'ill'")) == named(ill)
    assert pairs(found.common_table()) == named(ill & well)
    assert pairs(found.particular_table().query("vertex == 'well'")) == named(well & ~ill)
    comparison, table = found.compare("ill", "well"), found.difference_table("ill", "well")
    assert set(comparison.only_first) == named(ill & ~well)
    assert pairs(table.query("kind == 'only_second'")) == named(well & ~ill)
    assert set(comparison.shared) == named(ill & well)
    assert (found.link_table()["q_value"] <= 0.05).all()
    assert len(found.link_table(all_links=True)) == 2 * 30
    assert len(found.difference_table("ill", "well", all_links=True)) == 30


def test_a_threshold_leaves_out_light_links(found):
    weights = found.link_table()["weight"]
    assert found.topology(threshold=weights.median()).sum() == len(weights) // 2


def test_the_refit_has_those_links_unshrunk(found, frame):
    best = found.best_estimator_
    np.testing.assert_array_equal(best.topology(), found.topology())
    np.testing.assert_allclose(best.coef_, best.refit().coef_, atol=1e-3)
    np.testing.assert_allclose(best.link_table()["weight"], found.link_table()["weight"], atol=0.03)
    assert np.isfinite(best.score(frame))
    with pytest.raises(AttributeError, match=r"best_estimator_\.coef_"):
        _ = found.coef_


def test_every_form_of_input_gives_the_same(people, frame, found):
    trials, model = np.split(people.X, 12), NetworkDiscovery(StratifiedGranger())
    by_group = NetworkDiscovery(StratifiedGranger(by="group"))
    shuffled = frame.sample(frac=1, random_state=0)
    halves = np.repeat(range(6), 120)
    fits = [
        clone(model).fit(people.X, strata=people.strata, **people.more),
        clone(model).fit(np.array(trials), strata=[0] * 6 + [1] * 6, subject=range(12)),
        clone(model).fit({0: trials[:6], 1: trials[6:]}, subject=list("abcdefghijkl")),
        clone(model).fit({0: trials[:6], 1: trials[6:]}, subject={0: range(6), 1: range(6, 12)}),
        clone(model).fit(
            dict(enumerate(np.split(people.X, 2))), subject={0: halves, 1: halves + 6}
        ),
        clone(by_group).fit(shuffled, subject="person", time="t"),
        clone(by_group).fit(pl.DataFrame(shuffled.to_dict("list")), subject="person", time="t"),
    ]
    for fit in fits:
        np.testing.assert_allclose(fit.probability_, found.probability_, atol=1e-6)


def test_dropped_rows_keep_their_subjects():
    case = known.covariance(0, n=8, owners=known.classes(2, 6, 1), subjects=6, rows=60)
    holed, kept = case.X.copy(), np.arange(len(case.X)) % 7 > 0
    holed[~kept, 2] = np.nan
    model = NetworkDiscovery(StratifiedCovariance(missing="drop"))
    dropped = clone(model).fit(holed, strata=case.strata, **case.more)
    model.fit(case.X[kept], strata=case.strata[kept], subject=case.more["subject"][kept])
    pd.testing.assert_frame_equal(dropped.link_table(), model.link_table())


@pytest.mark.parametrize("simulate", [known.covariance, known.ising])
def test_a_weight_counts_rows(simulate):
    case = simulate(0, known.classes(2, 4, 1), n=6, rows=200)
    weight = np.random.default_rng(0).integers(3, size=len(case.X))
    model, rows = NetworkDiscovery(case.estimator), np.random.default_rng(0).permutation
    rows = rows(np.repeat(range(len(weight)), weight))
    weighted = clone(model).fit(case.X, strata=case.strata, sample_weight=weight)
    model.fit(case.X[rows], strata=case.strata[rows])
    np.testing.assert_allclose(weighted.probability_, model.probability_, atol=1e-6)


def test_zeros_are_not_tested(people):
    i, j = np.argwhere(people.links.all(axis=0))[0]
    weights = np.ones((6, 6))
    weights[i, j] = np.inf
    for options in ({"zeros": [(j, i)]}, {"link_weights": weights}):
        found = NetworkDiscovery(StratifiedGranger(**options))
        found.fit(people.X, strata=people.strata, **people.more)
        assert (j, i) not in pairs(found.link_table(all_links=True))
        assert not found.best_estimator_.coef_[:, :, i, j].any()


def test_an_input_explains_a_link_away():
    u, *noise = np.random.default_rng(0).normal(size=(3, 600))
    X = pd.DataFrame({"u": u, "a": np.roll(u, 1) + noise[0], "b": np.roll(u, 2) + noise[1]})
    assert list(NetworkDiscovery(StratifiedGranger()).fit(X[["a", "b"]]).network().edges)
    found = NetworkDiscovery(StratifiedGranger(exog="u", exog_lags=2)).fit(X)
    assert (found.nodes_, found.topology().any()) == (["a", "b"], False)


@pytest.mark.parametrize(("cls", "lag"), [(StratifiedGranger, 1), (StratifiedCovariance, 0)])
def test_blocks_are_the_nodes(cls, lag):
    X = np.random.default_rng(0).normal(size=(400, 5))
    X[:, 4] += 0.5 * np.roll(X[:, 1], lag) + 0.5 * X[:, 3]
    found = NetworkDiscovery(cls(blocks=["x", "x", "y", "z", "z"])).fit(X)
    row = found.link_table().squeeze()
    assert list(row[["source", "target", "source_variable", "target_variable"]]) == ["x", "z", 1, 4]
    assert len(found.link_table(by_lag=True)) == 4
    assert list(found.best_estimator_.network().edges) == [("x", "z")]


@pytest.mark.parametrize("count", [4, 12])
def test_a_vertex_without_rows_has_no_estimates(count):
    case = known.covariance(0, known.classes(count, 5, 0), n=6, graph=graphs.path(count))
    kept = case.strata != 2
    found = NetworkDiscovery(case.estimator).fit(case.X[kept], strata=case.strata[kept])
    np.testing.assert_array_equal(found.topology(), case.links)
    table = found.link_table()
    assert table["estimate"].isna().tolist() == (table["vertex"] == 2).tolist()
    assert table["weight"].all()
    assert not found.compare(1, 2).differing
    assert np.isfinite(found.best_estimator_.covariance_).all()


def test_it_survives_saving_and_pickling(found, tmp_path):
    stratgm.save(found, tmp_path / "found.stratgm")
    for copy in stratgm.load(tmp_path / "found.stratgm"), pickle.loads(pickle.dumps(found)):
        pd.testing.assert_frame_equal(copy.link_table(), found.link_table())
        assert copy.compare("ill", "well") == found.compare("ill", "well")
        np.testing.assert_array_equal(copy.best_estimator_.coef_, found.best_estimator_.coef_)


def test_empty_tables_keep_their_columns(found):
    X = np.random.default_rng(0).normal(size=(200, 3))
    empty = NetworkDiscovery(StratifiedGranger()).fit(X, strata=np.arange(200) // 100)
    for name in ("link_table", "common_table", "particular_table"):
        table = getattr(empty, name)()
        assert (len(table), list(table)) == (0, list(getattr(found, name)()))
    assert list(empty.difference_table(0, 1)) == list(found.difference_table("ill", "well"))


@pytest.mark.parametrize("name", ["probability_", "nodes_"])
def test_an_unfitted_model_says_so(name):
    with pytest.raises(NotFittedError):
        getattr(NetworkDiscovery(StratifiedGranger()), name)


NOISE = np.random.default_rng(0).normal(size=(60, 3))
COVARIANCE, HALVES = StratifiedCovariance(), np.arange(60) // 30


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (NetworkDiscovery(stratgm.StratifiedSEM()), {}, "must be one of StratifiedGranger"),
        (NetworkDiscovery(COVARIANCE, fdr=5), {}, "fdr must be a number between 0 and 1"),
        (NetworkDiscovery(COVARIANCE, lags="auto"), {}, "lags is for time series"),
        (NetworkDiscovery(StratifiedGranger(), lags="bic"), {}, "'auto' or a list"),
        (NetworkDiscovery(StratifiedGranger(), lags=[0, 1]), {}, "at least 1, not 0"),
        (NetworkDiscovery(StratifiedGranger(lags=29)), {}, "no link can be tested"),
        (NetworkDiscovery(COVARIANCE), {"X": "rows.parquet"}, "must be in memory"),
        (NetworkDiscovery(COVARIANCE), {"X": NOISE * 1j}, "needs real data"),
        (NetworkDiscovery(COVARIANCE), {"X": NOISE[:, :1]}, "no link to look for"),
        (NetworkDiscovery(COVARIANCE), {"X": NOISE[:, [0, 1, 0]]}, "2 of X repeats column 0"),
        (NetworkDiscovery(COVARIANCE), {"X": NOISE * [1, 0, 1]}, "column 1 of X is constant"),
        (NetworkDiscovery(COVARIANCE), {"series": HALVES}, "takes no 'series'"),
        (NetworkDiscovery(COVARIANCE), {"subject": [1, 2]}, "subject has 2 rows"),
        (NetworkDiscovery(COVARIANCE), {"subject": range(60)}, "each subject has one row"),
        (NetworkDiscovery(COVARIANCE), {"subject": [None, 1] * 30}, "subject"),
        (NetworkDiscovery(COVARIANCE), {"subject": HALVES, "strata": HALVES}, "than one subject"),
        (NetworkDiscovery(StratifiedCovariance(latent=0.1)), {}, "does not go with latent"),
    ],
)
def test_refusals_name_the_cause(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.fit(**{"X": NOISE} | arguments)


def test_an_infinite_weight_holds_at_its_own_vertex():
    X, weights = np.random.default_rng(0).normal(size=(600, 3)), np.ones((2, 3, 3))
    X[:, 1] += X[:, 0]
    weights[0, 1, 0] = np.inf
    found = NetworkDiscovery(StratifiedCovariance(link_weights=weights))
    found.fit(X, strata=np.arange(600) % 2)
    assert list(found.topology()[:, 1, 0]) == [False, True]
    assert found.common_table().empty
    assert found.best_estimator_.precision_[0, 1, 0] == 0


def test_very_few_subjects_get_a_warning():
    X, row = np.random.default_rng(0).normal(size=(400, 3)), np.arange(400)
    with pytest.warns(UserWarning, match="no stratum has more than 2 subjects"):
        NetworkDiscovery(StratifiedCovariance()).fit(X, strata=row // 200, subject=row // 100)


def test_a_common_link_says_whether_its_sign_is_common():
    X, strata = np.random.default_rng(0).normal(size=(600, 4)), np.arange(600) % 2
    X[:, 1] += X[:, 0]
    X[:, 3] += X[:, 2] * (2 * strata - 1)
    table = NetworkDiscovery(StratifiedCovariance()).fit(X, strata=strata).common_table()
    assert list(table.same_sign) == [True, False]
