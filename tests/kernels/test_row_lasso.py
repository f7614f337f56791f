import numpy as np
import pytest

from stratgm.kernels._row_lasso import descend_rows, descend_rows_numpy

THRESHOLDS = np.array([0.0, 1.0, 4.0])


def problem():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(3, 12, 6))
    free = rng.random((6, 6)) < 0.7
    return rng.normal(size=(3, 6, 6)) * free, rng.normal(size=(3, 6, 6)), rows.mT @ rows, free


@pytest.mark.parametrize(("share", "budget"), [(1e-6, 1000), (0.0, 25)])
def test_the_kernel_matches_its_twin(share, budget):
    results = []
    for descend in (descend_rows, descend_rows_numpy):
        x, slopes, grams, free = problem()
        descend(x, slopes, grams, THRESHOLDS, free, share, budget)
        results.append([x, slopes])
    np.testing.assert_allclose(*results, atol=1e-11)


def test_the_result_meets_the_lassos_optimality_conditions():
    start, first_slopes, grams, free = problem()
    x, slopes = start.copy(), first_slopes.copy()
    descend_rows(x, slopes, grams, THRESHOLDS, free, 1e-26, 100_000)
    np.testing.assert_allclose(slopes, first_slopes + (x - start) @ grams, atol=1e-11)
    limit = THRESHOLDS[:, None, None]
    np.testing.assert_allclose((slopes + limit * np.sign(x))[x != 0], 0, atol=1e-9)
    assert (np.abs(slopes) <= limit + 1e-9)[:, free].all()
    assert not x[:, ~free].any()
    assert (x[2, free] == 0).any()
