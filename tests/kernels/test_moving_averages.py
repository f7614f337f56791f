import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from stratgm.kernels._moving_averages import add_outer, mix, moving_means


def test_moving_means_are_those_of_pandas():
    values = np.random.default_rng(0).normal(size=(40, 3))
    values[5:12, 1] = np.nan
    found = moving_means(values, np.array([0.5, 0.9]), np.zeros((2, 3)), np.zeros((2, 3)))
    assert_allclose(found[:, 1:], [pd.DataFrame(values).ewm(alpha=a).mean() for a in (0.5, 0.1)])


def test_the_lower_triangles_are_renewed_and_mixed():
    rng = np.random.default_rng(0)
    sums, scales = np.tril(rng.random((3, 4, 4))), rng.random((3, 4))
    (row, factors), decays = rng.random((2, 4)), np.array([0.5, 0.9])
    expected = sums.copy()
    expected[:2] = np.tril(decays[:, None, None] * sums[:2] + np.outer(row, row))
    expected[1] *= np.outer(factors, factors)
    add_outer(sums, decays, row, np.array([False, True]), factors)
    assert_allclose(sums, expected)
    assert_allclose(mix(sums, scales), np.einsum("kij,ki,kj->ij", sums, scales, scales))
