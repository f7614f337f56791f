"""Known networks seen through gaps, heavy tails and ties."""

import known_networks as known
import numpy as np
import pandas as pd
import pytest

import stratgm

pytestmark = pytest.mark.filterwarnings("ignore::stratgm.AssumptionWarning")


def centred(case):
    return case.X - pd.DataFrame(case.X).groupby(case.strata).transform("mean").to_numpy()


def gaps(case, rng):
    return np.where(rng.random(case.X.shape) < 0.25, np.nan, case.X)


def tails(case, rng):
    return centred(case) / np.sqrt(rng.chisquare(3, (len(case.X), 1)))


def skewed(case, rng):
    return np.exp(2 * centred(case))


def grades(case, rng):
    return 1.0 * np.digitize(centred(case), [-0.2, 0.9])


CASES = {
    gaps: {"missing": "model"},
    tails: {"df": 3},
    skewed: {"copula": True},
    grades: {"copula": True},
}


def seen_through(observe, seed, **simulation):
    case = known.covariance(seed, **simulation)
    case.X = observe(case, np.random.default_rng(seed))
    case.estimator.set_params(**CASES[observe])
    return case


@pytest.mark.parametrize("observe", CASES)
def test_most_is_found_and_little_is_false(observe):
    cases = [seen_through(observe, seed, rows=600) for seed in range(4)]
    mean = pd.DataFrame([case.scores(case.discover()) for case in cases]).mean()
    assert mean["link F1"] > 0.92
    assert mean["link false"] < 0.08
    assert mean["differing false"] < 0.12


def test_intervals_hold_their_level_under_heavy_tails():
    cases = [seen_through(tails, seed, n=10, rows=500) for seed in range(15)]
    mean = pd.DataFrame([case.scores(case.discover()) for case in cases]).mean()
    assert mean["covered"] == pytest.approx(0.95, abs=0.015)
    assert mean["covered, found"] == pytest.approx(0.95, abs=0.03)


def test_subjects_may_have_gaps():
    case = seen_through(gaps, 0, subjects=10, rows=80)
    found = case.discover()
    assert case.scores(found)["link F1"] > 0.9
    assert found.best_estimator_.counts_.sum() == len(case.X)


def test_a_variable_that_a_vertex_lacks_gives_no_evidence_there():
    case = seen_through(gaps, 0, rows=600)
    case.X[case.strata == 1, 0] = np.nan
    found = case.discover()
    assert case.scores(found)["link F1"] > 0.9
    assert np.isfinite(found.probability_[:, 0, 1:]).all()


def chain(rng, rows):
    X = rng.normal(size=(2 * rows, 10))
    X[:, 1::2] += 0.7 * X[:, ::2]
    return X, np.repeat([0, 1], rows)


def test_a_variable_that_a_vertex_lacks_makes_no_links_among_the_others():
    X, strata = chain(np.random.default_rng(0), 1000)
    X[strata == 0, 1] = np.nan
    found = stratgm.NetworkDiscovery(stratgm.StratifiedCovariance(missing="model"))
    with pytest.warns(stratgm.AssumptionWarning, match="never measure a variable"):
        found.fit(X, strata=strata)
    assert set(found.network(0).edges) - {(0, 1)} == {(2, 3), (4, 5), (6, 7), (8, 9)}
    assert not found.compare(0, 1).differing


def test_subjects_may_lack_a_variable():
    X, strata = chain(np.random.default_rng(0), 1000)
    subject = np.arange(len(X)) // 50
    lacks = subject % 2 == 0
    X[lacks, subject[lacks] // 2 % 10] = np.nan
    found = stratgm.NetworkDiscovery(stratgm.StratifiedCovariance(missing="model"))
    found.fit(X, strata=strata, subject=subject)
    assert found.topology().sum() == 2 * 2 * 5
    assert found.inflation_.max() < 1.2


@pytest.mark.parametrize("options", [{}, {"df": 5}, {"copula": True}])
def test_more_gaps_at_one_vertex_are_no_difference(options):
    found = stratgm.NetworkDiscovery(stratgm.StratifiedCovariance(missing="model", **options))
    p_values = []
    for seed in range(3):
        X, strata = chain(rng := np.random.default_rng(seed), 600)
        X[:600][rng.random((600, 10)) < 0.35] = np.nan
        p_values.append(found.permutation_test(X, 0, 1, strata=strata, n_permutations=19).p_value)
    assert np.median(p_values) > 0.15


def test_hidden_factors_are_refused_and_a_measured_one_will_do():
    X, strata = chain(rng := np.random.default_rng(0), 1000)
    factor = rng.normal(size=(len(X), 1))
    X += factor * rng.uniform(0.6, 1.2, 10)
    hidden = stratgm.NetworkDiscovery(stratgm.StratifiedCovariance(alpha=0.1, latent=0.3))
    with pytest.raises(ValueError, match="does not go with latent"):
        hidden.permutation_test(X, 0, 1, strata=strata)
    found = stratgm.NetworkDiscovery(stratgm.StratifiedCovariance())
    found.fit(np.c_[X, factor], strata=strata)
    assert set(found.network(0).subgraph(range(10)).edges) == {(j, j + 1) for j in range(0, 10, 2)}


def test_a_permutation_test_tells_equal_networks_from_others():
    def p_value(owners):
        case = seen_through(gaps, 0, owners=owners, n=8, rows=600)
        found = stratgm.NetworkDiscovery(case.estimator)
        return found.permutation_test(case.X, 0, 1, strata=case.strata, n_permutations=49).p_value

    assert p_value(known.classes(2, 4, 3)) == 0.02
    assert p_value(known.classes(2, 8, 0)) > 0.05


def test_a_wild_value_is_named():
    X, strata = chain(np.random.default_rng(0), 300)
    X[5, 3] = 100
    with pytest.warns(stratgm.AssumptionWarning, match="single row carries .* of 3 in"):
        stratgm.NetworkDiscovery(stratgm.StratifiedCovariance()).fit(X, strata=strata)
    ranked = stratgm.NetworkDiscovery(stratgm.StratifiedCovariance(copula=True))
    assert not ranked.fit(X, strata=strata).notes_


def test_a_link_with_heavy_tails_of_its_own_gets_a_wider_interval():
    rng, covered = np.random.default_rng(0), []
    for _ in range(10):
        X = rng.normal(size=(8000, 10))
        X[:, 1] += 0.75 * X[:, 0]
        X[rng.random(len(X)) < 0.1, :2] *= 5
        found = stratgm.NetworkDiscovery(stratgm.StratifiedCovariance())
        table = found.fit(X, strata=np.arange(len(X)) % 4).link_table().query("target == 1")
        covered += list((table.lower < 0.6) & (table.upper > 0.6))
    assert len(covered) == 40
    assert np.mean(covered) > 0.85
