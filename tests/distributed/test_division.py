"""Dividing the vertices among workers."""

from types import SimpleNamespace

import numpy as np
import pytest

from stratgm.distributed._backend import Parcel
from stratgm.distributed._division import Division


def divide(work, n_workers, size=100):
    job = SimpleNamespace(vertex_work=lambda: work, link_sizes=lambda: np.ones(size))
    return Division.of(job, n_workers)


@pytest.mark.parametrize("n_workers", [2, 3, 5])
def test_a_trend_in_the_true_cost_falls_on_all_workers_alike(n_workers):
    true = np.linspace(1, 3, 120)
    division = divide(np.full(120, 1e8), n_workers)
    assert division.most(true) == pytest.approx(true.sum() / n_workers)


def test_light_or_very_uneven_work_gets_one_range_for_each_worker():
    assert len(divide(np.full(120, 1e5), 2).ranges) == 2
    assert len(divide(np.full(120, 1e8), 2, size=10**6).ranges) == 2
    assert divide(np.r_[10.0, np.ones(10)] * 1e8, 2).hands == [[slice(0, 1)], [slice(1, 11)]]


@pytest.mark.parametrize("seed", range(20))
def test_every_row_goes_to_one_worker_and_comes_back(seed):
    rng = np.random.default_rng(seed)
    count, n_workers = rng.integers(1, 60), rng.integers(1, 8)
    division = divide(1e9 * rng.uniform(1, 1.2, count), n_workers)
    parcel = Parcel((rng.normal(size=(count, 3)),), (np.arange(count),))
    parts = division.split(parcel)
    assert len(parts) <= n_workers
    assert sorted(np.concatenate([part.vectors[0] for part in parts])) == list(range(count))
    np.testing.assert_array_equal(division.join(parts).matrices[0], parcel.matrices[0])
