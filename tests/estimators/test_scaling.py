"""Moments and the automatic choice of means."""

import numpy as np
import pytest

from stratgm import StratifiedCovariance, graphs
from stratgm.data import _mean_smoothing
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments


def test_merged_moments_keep_their_digits_far_from_zero():
    rng = np.random.default_rng(0)
    noise, vertex = rng.normal(size=(90, 2)), rng.integers(3, size=90)
    rows = Rows(noise + 1e8, vertex)
    merged = Moments.of(rows.take(slice(2)), 4).merge(Moments.of(rows.take(slice(2, None)), 4))
    within = sum(noise[vertex == k].var(axis=0) * (vertex == k).sum() for k in range(3))
    np.testing.assert_allclose(merged.squares, within, rtol=1e-6)
    np.testing.assert_allclose(merged.means[1] - 1e8, noise[vertex == 1].mean(axis=0), atol=1e-7)


def mean_errors(graph, truth, strata):
    X = truth[strata] + np.random.default_rng(1).normal(size=(len(strata), truth.shape[1]))
    models = {c: StratifiedCovariance(graph, center=c, trace=0.1) for c in ("auto", "pooled")}
    errors = {c: np.mean((m.fit(X, strata=strata).mean_ - truth) ** 2) for c, m in models.items()}
    own = np.array([X[strata == k].mean(axis=0) for k in range(len(graph))])
    return errors | {"stratum": np.mean((own - truth) ** 2)}


@pytest.mark.parametrize("graph", [graphs.complete(3), graphs.Graph(3)])
def test_auto_keeps_the_means_of_large_classes(graph):
    errors = mean_errors(graph, np.array([[0, 0], [5, 1], [-3, 2.0]]), np.arange(3000) % 3)
    assert errors["auto"] < 1.5 * errors["stratum"]


def test_auto_follows_a_season_with_one_row_a_day():
    angle = np.arange(365) * 2 * np.pi / 365
    errors = mean_errors(graphs.cycle(365), 3 * np.c_[np.sin(angle), np.cos(angle)], np.arange(365))
    assert errors["auto"] < 0.15 * min(errors["stratum"], errors["pooled"])


def test_auto_pools_when_the_means_are_equal():
    errors = mean_errors(graphs.path(200), np.zeros((200, 4)), np.arange(400) % 200)
    assert errors["auto"] < 0.03 * errors["stratum"]


@pytest.mark.parametrize("signal", ["smooth", "rough", "both"])
@pytest.mark.parametrize("counts", ["even", "clustered"])
def test_forecasts_find_the_strength_of_the_whole_search_in_fewer_solves(counts, signal):
    graph, rng = graphs.grid(u=40, v=32, w=16), np.random.default_rng(0)
    u, v, _ = np.array(list(graph.labels)).T
    n = rng.poisson(10.0 * (np.ones(len(u)) if counts == "even" else u < 20)).astype(float)
    smooth, rough = np.sin(u / 6) * np.cos(v / 5), 0.3 * rng.normal(size=len(u))
    means = smooth * (signal != "rough") + rough * (signal != "smooth")
    means += rng.normal(size=len(u)) / np.sqrt(np.maximum(n, 1))
    data, spread = (means - n @ means / n.sum())[:, None], np.maximum(n - 1, 0).sum(keepdims=True)
    extent = _mean_smoothing.Extent.of(n, graph.weights, is_connected=True)

    def search():
        smoother = _mean_smoothing.Smoother(graph, n, data, _mean_smoothing.probes(len(n)))
        return _mean_smoothing.Search(smoother, extent, spread, smoother.missed)

    whole, guided = search(), search()
    whole.walk(whole.measure)
    guided.follow_forecasts()
    assert min(guided.measured, key=guided.measured.get) == min(
        whole.measured, key=whole.measured.get
    )
    assert len(guided.measured) <= 0.6 * len(whole.measured)
    np.testing.assert_allclose(guided.smoother.best, whole.smoother.best, atol=0.02)


def test_a_piece_draws_the_probes_of_release_1():
    """Other probes would move the means, and a checkpoint would then be of another problem."""
    whole = np.random.default_rng(0).choice([-1.0, 1.0], (200_000, 2)) / np.sqrt(2)
    for own in (np.arange(200_000), np.arange(70_000, 199_000, 7)):
        np.testing.assert_array_equal(_mean_smoothing.probes(200_000, own), whole[own])
