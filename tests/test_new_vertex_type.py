"""A vertex type written as docs/architecture.md says, and taken through every way in."""

from dataclasses import KW_ONLY

import commands
import numpy as np
import pandas as pd
import pytest

import stratgm
from stratgm.cli._models import KINDS, Kind
from stratgm.data._reader import Reader, reader_class
from stratgm.estimators._base import StratifiedEstimator, estimator_class
from stratgm.kernels._groups import grouped_sums
from stratgm.losses import Loss
from stratgm.solver._solve import minimize
from stratgm.storage._classes import ESTIMATORS


class WaitingLoss(Loss):
    """Exponential waiting times with the log rate theta: ``mean * exp(theta) - theta``."""

    per_vertex = ("means",)

    def __init__(self, counts, means):
        super().__init__(counts, means.shape[1])
        self.means = means

    def value(self, theta):
        return (self.means * np.exp(theta) - theta).sum(axis=1)

    def gradient(self, theta):
        return self.means * np.exp(theta) - 1


@reader_class
class WaitingReader(Reader):
    def statistics(self, rows, n_vertices):
        totals = grouped_sums(rows.X, rows.vertex, n_vertices, rows.weight)
        return {"counts": rows.counts(n_vertices), "totals": totals}


@estimator_class
class StratifiedWaiting(StratifiedEstimator):
    _: KW_ONLY

    _reader_class = WaitingReader
    _per_vertex = ("rate",)
    _stored = ("rate_",)

    def fit(self, X, y=None, *, strata=None, sample_weight=None):
        return self._fit(X, strata=strata, sample_weight=sample_weight)

    def score(self, X, y=None, *, strata=None, sample_weight=None):
        return self._score(X, strata=strata, sample_weight=sample_weight)

    def score_samples(self, X, *, strata=None):
        return self._log_likelihood(self._read(X, strata=strata))

    def _parameter_size(self, n_variables):
        return n_variables

    def _loss(self, summary, coupling, weights):
        counts, totals = summary.statistics["counts"], summary.statistics["totals"]
        return WaitingLoss(counts, totals / np.maximum(counts, 1)[:, None])

    def _set_parameters(self, solution, problem, summary):
        self.rate_ = np.exp(solution.theta) / summary.scaling.scale

    def _log_likelihood(self, rows):
        rate = self.rate_[rows.vertex]
        return (np.log(rate) - rate * rows.X).sum(axis=1)


@pytest.fixture
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(ESTIMATORS, "StratifiedWaiting", StratifiedWaiting)
    monkeypatch.setitem(KINDS, "waiting", Kind("waiting", StratifiedWaiting, "waiting times"))
    rng, desk = np.random.default_rng(0), np.repeat([0, 1, 2], 40)
    waits = rng.exponential(1 + desk[:, None], (120, 2))
    return pd.DataFrame(waits, columns=["queue", "service"]).assign(desk=desk)


def test_uncoupled_it_has_the_closed_form(frame):
    model = StratifiedWaiting(by="desk", coupling=None, tol=1e-10).fit(frame)
    np.testing.assert_allclose(model.rate_, 1 / frame.groupby("desk").mean(), rtol=1e-4)
    np.testing.assert_array_equal(model.at(1).rate, model.rate_[1])


def test_parquet_gives_the_fit_of_memory(frame):
    frame.to_parquet("waits.parquet")
    in_memory, scanned = (StratifiedWaiting(by="desk").fit(X) for X in (frame, "waits.parquet"))
    np.testing.assert_allclose(scanned.rate_, in_memory.rate_, rtol=1e-6)
    assert scanned.score("waits.parquet") == pytest.approx(in_memory.score(frame))


def test_it_is_tuned_and_saved(frame):
    tuned = stratgm.Tuned(StratifiedWaiting(stratgm.graphs.path(3), by="desk")).fit(frame)
    assert tuned.best_score_ > tuned.results_["score"].min()
    stratgm.save(tuned, "waits.stratgm")
    np.testing.assert_array_equal(stratgm.load("waits.stratgm").rate_, tuned.rate_)


def test_a_wrapping_method_serves_fits_searches_and_checkpoints(frame, monkeypatch):
    seen = []

    def wrapper(problem, start, options):
        seen.append(options.checkpoint)
        return minimize(problem, start, options)

    monkeypatch.setattr(StratifiedWaiting, "_methods", (wrapper,))
    StratifiedWaiting(by="desk", checkpoint="fit.zip").fit(frame)
    assert seen == ["fit.zip"]
    stratgm.selection.regularization_path(
        StratifiedWaiting(by="desk"), frame, param="strength", values=[1.0, 0.1]
    )
    assert len(seen) == 3
    with pytest.warns(stratgm.selection.EdgeWarning):
        stratgm.Tuned(StratifiedWaiting(by="desk"), {"strength": [10, 20, 30]}, cv=2).fit(frame)
    assert len(seen) == 3 + 3 * 2 + 1


def test_the_command_line_fits_predicts_and_reports(frame, tmp_path):
    frame.to_csv("waits.csv", index=False)
    commands.result("fit waiting waits.csv --by desk -o waits.stratgm")
    expected = StratifiedWaiting(by="desk").fit(frame).score_samples(frame)
    found = commands.predictions("waits.stratgm waits.csv")
    np.testing.assert_allclose(found["log_likelihood"], expected, rtol=1e-6)
    assert commands.run("report waits.stratgm -o waits.html --traceback").code == 0
    assert "service" in (tmp_path / "waits.html").read_text()
