"""The permutation test: its level, its power, and what it exchanges."""

import known_networks as known
import numpy as np
import pytest
from scipy import stats

from stratgm import NetworkDiscovery, StratifiedCovariance
from stratgm.distributed import RayBackend


def run(case, count=39, **options):
    found = NetworkDiscovery(case.estimator)
    arguments = {"strata": case.strata, "n_permutations": count} | case.more | options
    return found.permutation_test(case.X, 0, 1, **arguments)


KINDS = {
    "rows": (known.covariance, {}),
    "stretches": (known.granger, {"rows": 300}),
    "subjects": (known.granger, {"subjects": 8, "rows": 60}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_equal_networks_give_uniform_p_values_and_others_small_ones(kind):
    simulate, options = KINDS[kind]
    same = [run(simulate(s, known.classes(2, 4, 0), n=4, **options), 19) for s in range(25)]
    assert stats.kstest([test.p_value - 0.025 for test in same], "uniform").pvalue > 0.01
    test = run(simulate(0, known.classes(2, 2, 2), n=5, sizes=(0.3, 0.4), **options))
    assert (test.p_value, test.exchanged, len(test.null_distribution)) == (1 / 40, kind, 39)


def test_other_models_are_compared():
    assert run(known.ising(0, known.classes(2, 2, 2), n=5), 19).p_value == 0.05
    assert run(known.autoregressive(0, n=5, rows=1500), 19).p_value == 0.05


def test_a_subject_at_both_vertices_is_exchanged_only_with_itself():
    case = known.covariance(0, known.classes(2, 3, 0), n=4, subjects=3, rows=80)
    assert len(np.unique(run(case, 200).null_distribution.round(8))) == 10  # 3 of 6, either way
    case.more["subject"] %= 3
    assert len(np.unique(run(case, 200).null_distribution.round(8))) == 4


def test_recordings_stay_whole():
    case = known.granger(0, known.classes(2, 3, 0), n=4)
    assert run(case, 5, series=np.arange(len(case.X)) // 30).exchanged == "recordings"


def test_threads_give_the_same_answer():
    case = known.covariance(0, n=6, owners=known.classes(3, 3, 1))
    alone = run(case, 60)
    case.estimator.set_params(n_jobs=2)
    np.testing.assert_allclose(run(case, 60).null_distribution, alone.null_distribution)


def test_ray_gives_the_same_answer(ray_session):
    case = known.covariance(0, n=6, owners=known.classes(3, 3, 1))
    alone = run(case, 60)
    case.estimator.set_params(backend=RayBackend(n_workers=2), n_jobs=2)
    np.testing.assert_allclose(run(case, 60).null_distribution, alone.null_distribution)


def test_refusals():
    X, strata = np.random.default_rng(0).normal(size=(42, 3)), np.arange(42) // 20
    test = NetworkDiscovery(StratifiedCovariance()).permutation_test
    with pytest.raises(ValueError, match="name two vertices"):
        test(X, 1, 1, strata=strata)
    with pytest.raises(ValueError, match="vertex 2 has too few rows"):
        test(X, 1, 2, strata=strata)
    with pytest.raises(ValueError, match="must be counts"):
        test(X, 0, 1, strata=strata, sample_weight=np.full(42, 0.5))


def test_outliers_keep_the_level():
    p_values = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(1000, 4)).cumsum(axis=1)
        X[rng.integers(1000), 1] = 300
        found, strata = NetworkDiscovery(StratifiedCovariance()), np.arange(1000) % 2
        p_values.append(found.permutation_test(X, 0, 1, strata=strata, n_permutations=19).p_value)
    assert np.count_nonzero(np.array(p_values) <= 0.05) <= 3
