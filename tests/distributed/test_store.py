"""Fits whose rows, checkpoints and results stay in shards."""

import os
import shutil
import signal

import numpy as np
import pandas as pd
import pytest
import record_store
import zoo
from clusters import assert_released, during_fit, kill_node_of
from large_tables import assert_same_fit, shuffled_frame, written
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import stratgm
from stratgm import StratifiedCovariance, StratifiedRegressor, graphs
from stratgm.distributed import RayBackend, _pace
from stratgm.estimators._base import StratifiedEstimator
from stratgm.sharding import _centring, _fit
from stratgm.storage._store import by_vertex_names

NEED_ALL = "factors", "tails", "copula"


pytestmark = pytest.mark.usefixtures("small_batches")


@pytest.fixture
def backend(ray_session, tmp_path):
    with RayBackend(n_workers=2, consensus="pieces", store=tmp_path / "store") as backend:
        yield backend


@pytest.fixture(autouse=True)
def _never_on_the_driver(monkeypatch):
    """A fit that fell back to the usual way would give the right answer too."""
    summary = StratifiedEstimator._summary

    def local_only(model, X, **per_row):
        assert model.backend == "local" or model._obstacle_to_shards(), "it left the shards"
        return summary(model, X, **per_row)

    monkeypatch.setattr(StratifiedEstimator, "_summary", local_only)


def files(frame, folder):
    folder.mkdir()
    return written(frame, folder)


def assert_same_arrays(model, expected, atol=2e-3):
    for name in {*by_vertex_names(type(expected)), "scale_"} & set(vars(expected)):
        got, want = getattr(model, name), getattr(expected, name)
        for key in want if isinstance(want, dict) else [...]:
            np.testing.assert_allclose(got[key], want[key], atol=atol, rtol=atol, err_msg=name)


@pytest.mark.slow
def test_every_vertex_type_gives_the_local_answer(backend, tmp_path, subtests):
    graph = graphs.path([*zoo.LABELS[:2], "empty", *zoo.LABELS[2:]])
    for name in sorted(set(zoo.MODELS) - {"sem", *NEED_ALL}):
        with subtests.test(name):
            options = {"graph": graph, "fuse_diagonal": True, "backend": backend}
            model, frame, named = shuffled_frame(name, **options)
            expected = clone(model).set_params(backend="local").fit(frame, **named)
            model.fit(files(frame, tmp_path / name), **named)
            assert model.objective_ == pytest.approx(expected.objective_, rel=1e-7, abs=1e-8)
            score = expected.score(frame, **named)
            assert model.score(frame, **named) == pytest.approx(score, abs=1e-3)
            if name != "quantile":  # whose optimum is not one point
                assert_same_arrays(stratgm.load(backend.store), expected)


@pytest.mark.slow
def test_a_model_that_needs_all_vertices_says_so_and_is_stored(backend, tmp_path):
    model, frame, named = shuffled_frame("sem", backend=backend)
    with pytest.warns(UserWarning, match="holds all vertices"):
        assert_same_fit(model, files(frame, tmp_path / "rows"), frame, named)
    assert_same_arrays(stratgm.load(backend.store), model, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", NEED_ALL)
def test_the_covariances_options_that_need_all_vertices_say_so(name, ray_session, tmp_path):
    with RayBackend(n_workers=1, store=tmp_path / "store") as backend:
        model, frame, named = shuffled_frame(name, backend=backend)
        with pytest.warns(UserWarning, match="holds all vertices"):
            model.fit(files(frame, tmp_path / "rows"), **named)
    expected = clone(model).set_params(backend="local").fit(frame, **named)
    stored = stratgm.load(backend.store)
    assert_same_arrays(stored, expected)
    np.testing.assert_allclose(
        stored.score_samples(frame), expected.score_samples(frame), atol=0.02
    )
    assert dir(stored.at("b")) == dir(expected.at("b"))


def on_a_grid(has_empty=False, size=6):
    """The means and links drift across the grid."""
    rng = np.random.default_rng(0)
    row, column = rng.integers(size, size=(2, 40 * size**2))
    X = rng.normal(size=(len(row), 3)) + row[:, None] * [0.5, 0.0, 0.1]
    X[:, 1] += X[:, 0] * column / size
    frame = pd.DataFrame(X, columns=list("pqr")).assign(row=row, column=column)
    graph = graphs.product(row=graphs.path(size), column=graphs.cycle(size))
    return graph, frame[(row + column) % 3 > 0] if has_empty else frame


OPTIONS = [
    {"coupling": "fused", "center": "stratum"},
    {"coupling": "network", "center": "pooled", "weighting": "equal"},
    {"coupling": "group", "weighting": "count", "alpha": 2.0, "strength": 5.0},
    {"coupling": None, "standardize": False},
    {"strength": {"row": 30.0, "column": 0.0}, "fuse_diagonal": False},
    {"missing": "drop"},
]


@pytest.mark.slow
def test_couplings_centres_and_weights(backend, tmp_path, subtests):
    for number, options in enumerate(OPTIONS):
        with subtests.test(str(options)):
            graph, frame = on_a_grid(has_empty="missing" in options)
            if "missing" in options:
                frame = frame.assign(r=frame.r.mask((frame.row == 1) & (frame.column == 1), 0.5))
                frame.iloc[::7, 0] = np.nan
            given = {"by": ["row", "column"], "alpha": 0.05, "strength": 0.3, "tol": 1e-9}
            model = StratifiedCovariance(graph, **given | options)
            expected = clone(model).fit(frame)
            model.set_params(backend=backend).fit(files(frame, tmp_path / str(number)))
            assert model.objective_ == pytest.approx(expected.objective_, rel=1e-7)
            assert model.n_dropped_ == expected.n_dropped_
            assert_same_arrays(model, expected)


def test_an_edge_list_and_a_dataset(backend, tmp_path):
    import ray.data

    rng = np.random.default_rng(0)
    names = np.array([f"site {k}" for k in range(150)])
    ends = np.array([(k, k + step) for step in (1, 3) for k in range(150 - step)])
    edges = pd.DataFrame({"source": names[ends[:, 0]], "target": names[ends[:, 1]]})
    edges.assign(weight=rng.uniform(0.5, 2, len(edges))).to_parquet(tmp_path / "edges.parquet")
    site = rng.integers(60, size=1500)  # so that one piece has no rows
    frame = pd.DataFrame({"x": rng.normal(size=1500), "site": names[site]})
    frame["y"] = frame.x * np.sin(site / 9) + rng.normal(size=1500)
    model = StratifiedRegressor(tmp_path / "edges.parquet", by="site", tol=1e-10)
    expected = clone(model).fit(frame, "y")
    model.set_params(backend=backend).fit(ray.data.from_pandas([frame[:700], frame[700:]]), "y")
    (tmp_path / "edges.parquet").unlink()
    loaded = stratgm.load(backend.store)
    assert list(loaded.vertices_) == list(expected.vertices_)
    np.testing.assert_allclose(loaded.at("site 99").coef, expected.at("site 99").coef, atol=1e-4)
    rows = frame.drop(columns="y")
    np.testing.assert_allclose(loaded.predict(rows), expected.predict(rows), atol=1e-4)
    assert "coef_" not in vars(loaded)  # no whole array was read for that
    stratgm.save(loaded, tmp_path / "one.stratgm")
    assert_same_arrays(stratgm.load(tmp_path / "one.stratgm"), expected)


def fused_on_files(tmp_path):
    graph, frame = on_a_grid()
    options = {"by": ["row", "column"], "coupling": "fused", "strength": 0.1, "tol": 1e-9}
    model = StratifiedCovariance(graph, alpha=0.05, **options)
    return model, clone(model).fit(frame), files(frame, tmp_path / "rows")


@pytest.mark.slow
def test_an_actor_dies_and_then_a_node(ray_cluster, tmp_path, monkeypatch):
    model, expected, rows = fused_on_files(tmp_path)
    monkeypatch.setattr(_fit, "CHECKPOINT_SECONDS", 0.0)
    monkeypatch.setattr(_pace, "SHARE", float("inf"))
    actions = {
        6: lambda crew: os.kill(crew.places[-1][1], signal.SIGKILL),
        12: lambda crew: kill_node_of(ray_cluster, crew.places[0][1]),
    }
    crews = during_fit(monkeypatch, actions)
    backend = RayBackend(n_workers=3, consensus="pieces", store=tmp_path / "store")
    model.set_params(backend=backend).fit(rows)
    assert crews[0].losses >= 2
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-8)
    assert model.history_["residual"][12] < 0.2 * model.history_["residual"][0]
    assert_same_arrays(model, expected)
    assert_released(ray_cluster)


@pytest.mark.slow
def test_it_resumes_with_another_number_of_workers(backend, tmp_path):
    model, expected, rows = fused_on_files(tmp_path)
    model.set_params(backend=backend, checkpoint=tmp_path / "fit.checkpoint")
    with pytest.warns(ConvergenceWarning):
        first = clone(model).set_params(max_iter=25).fit(rows)
    one = RayBackend(n_workers=1, store=backend.store)
    model.set_params(backend=one).fit(rows)
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-8)
    assert model.history_["residual"][0] < 0.1 * first.history_["residual"][0]
    assert first.precision_.shape == expected.precision_.shape  # it keeps its own shards
    with pytest.raises(ValueError, match="another problem"):
        model.set_params(alpha=0.2).fit(rows)
    assert stratgm.load(backend.store).alpha == 0.05  # the failed fit replaced nothing


@pytest.mark.slow
def test_a_checkpoint_outlives_a_change_in_how_means_are_smoothed(backend, tmp_path, monkeypatch):
    model, expected, rows = fused_on_files(tmp_path)
    model.set_params(backend=backend, checkpoint=tmp_path / "fit.checkpoint")
    with pytest.warns(ConvergenceWarning):
        clone(model).set_params(max_iter=25).fit(rows)
    monkeypatch.setattr(_centring, "Search", None)
    assert model.fit(rows).objective_ == pytest.approx(expected.objective_, rel=1e-8)
    np.testing.assert_allclose(model.mean_, expected.mean_, atol=1e-6)
    with pytest.raises(ValueError, match="another problem"):
        clone(model).set_params(center="pooled").fit(rows)
    frame = pd.read_parquet(rows)
    with pytest.raises(ValueError, match="another problem"):
        model.fit(files(frame + 0.1 * (frame.dtypes == "float64"), tmp_path / "moved"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid", "edges"])
def test_released_checkpoints_in_shards_resume(name, ray_session, tmp_path):
    folder = shutil.copytree(record_store.FOLDER / "store-1", tmp_path / "copy")
    model, rows = record_store.model_of(name, folder), folder / f"{name}-rows.parquet"
    expected = clone(model).fit(rows)
    record_store.in_store(model, folder / name).fit(rows)
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-8)
    assert model.history_["residual"][0] < 0.1 * expected.history_["residual"][0]
