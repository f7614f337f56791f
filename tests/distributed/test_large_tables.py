"""Fitting and scoring on Parquet files and Ray Datasets."""

import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import zoo
from clusters import assert_released, during_fit, kill_node_of
from large_tables import assert_same_fit, shuffled_frame, written
from pyarrow import dataset, parquet
from sklearn.base import clone

from stratgm import StratifiedClassifier, StratifiedCovariance, StratifiedGranger, graphs
from stratgm.data import _streaming
from stratgm.distributed import RayBackend, _sources

pytestmark = pytest.mark.usefixtures("small_batches")


@pytest.mark.parametrize("graph", [graphs.path([*zoo.LABELS, "empty"]), None])
@pytest.mark.parametrize("name", zoo.MODELS)
def test_parquet_streams_on_the_local_backend(name, graph, tmp_path):
    model, frame, named = shuffled_frame(name, graph=graph, fuse_diagonal=True)
    assert_same_fit(model, written(frame, tmp_path), frame, named)


@pytest.mark.slow
def test_every_kind_of_statistic_on_a_cluster(ray_cluster, tmp_path, subtests):
    """Every model reads files in the test above, and runs on a cluster in test_same_answer."""
    import ray.data

    kinds = ["covariance", "granger", "spectral", "softmax", "squared", "distribution"]
    for number, name in enumerate(kinds):
        with subtests.test(name):
            model, frame, named = shuffled_frame(name, graph=None, backend=RayBackend(n_workers=2))
            (folder := tmp_path / name).mkdir()
            blocks = [pa.table(frame.iloc[k::4].reset_index(drop=True)) for k in range(4)]
            source = ray.data.from_arrow(blocks) if number % 2 else written(frame, folder)
            assert_same_fit(model, source, frame, named)


@pytest.mark.slow
def test_rows_stay_off_the_driver_and_outlive_a_node(ray_cluster, tmp_path, monkeypatch):
    import ray

    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(30_000, 3)), columns=list("pqr"))
    frame["group"] = rng.integers(6, size=len(frame))
    frame["y"] = np.where(frame.p * frame.group / 3 > rng.logistic(size=len(frame)), "yes", "no")
    for number in range(3):
        frame.iloc[number::3].to_parquet(tmp_path / f"{number}.parquet")
    model = StratifiedClassifier(graphs.path(6), by="group", alpha=0.01, tol=1e-10)
    expected, sizes, get = clone(model).fit(frame, "y"), [], ray.get

    def measured_get(references, **options):
        values = get(references, **options)
        sizes.append(len(ray.cloudpickle.dumps(values)))
        return values

    actions = {2: lambda crew: kill_node_of(ray_cluster, crew.places[0][1])}
    crews = during_fit(monkeypatch, actions)
    monkeypatch.setattr(ray, "get", measured_get)
    monkeypatch.setattr(_streaming, "GROUP_VALUES", 50_000)
    model.set_params(backend=RayBackend(n_workers=3)).fit(tmp_path, "y")
    assert crews[0].losses
    assert model.objective_ == pytest.approx(expected.objective_, rel=1e-8)
    assert sum(sizes) < len(frame) * 8  # less than one column
    assert_released(ray_cluster)


@pytest.mark.slow
def test_a_dataset_pipeline_with_the_local_backend(ray_session):
    import ray.data

    model, frame, named = shuffled_frame("logistic")
    rows = ray.data.from_pandas([frame.iloc[:100], frame.iloc[:0], frame.iloc[100:]])
    doubled = rows.map_batches(lambda batch: batch.assign(p=2 * batch.p), batch_format="pandas")
    assert_same_fit(model, doubled, frame.assign(p=2 * frame.p), named)
    with pytest.raises(ValueError, match="^in a block of the Dataset: .*not in the graph"):
        model.set_params(graph=graphs.path(["a", "b"])).fit(rows, **named)


def test_ways_to_name_the_files(tmp_path, monkeypatch):
    model, frame, named = shuffled_frame("covariance")
    expected = clone(model).fit(frame, **named).objective_
    (tmp_path / "flat").mkdir()
    files = sorted(written(frame, tmp_path / "flat").iterdir())
    frame.to_parquet(tmp_path / "hive", partition_cols=["group"])
    frame.astype({"group": "category"}).to_parquet(tmp_path / "one.parquet")
    monkeypatch.chdir(tmp_path)
    for source in (files, "flat/*.parquet", "hive", "one.parquet", dataset.dataset("flat")):
        assert model.fit(source, **named).objective_ == pytest.approx(expected, rel=1e-8)


def test_a_product_graph_and_a_mean_far_from_zero(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(1e9 + rng.normal(size=(600, 2)), columns=["p", "q"])
    frame = frame.assign(v=rng.integers(4, size=600), u=rng.integers(3, size=600))
    graph = graphs.product(u=graphs.path(3), v=graphs.path(4))
    model = StratifiedCovariance(graph, by=["u", "v"], center="stratum", tol=1e-10)
    expected = clone(model).fit(frame).covariance_
    np.testing.assert_allclose(model.fit(written(frame, tmp_path)).covariance_, expected, atol=1e-4)


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(_sources, "BATCH_VALUES", 40_000)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 4)), columns=list("pqrs"))
    peaks = []
    for n_files in (1, 1, 16):  # the first fit compiles
        for number in range(n_files):
            frame.to_parquet(tmp_path / f"{number}.parquet")
        tracemalloc.start()
        StratifiedCovariance().fit(tmp_path)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_bad_tables_are_explained(tmp_path):
    model, frame, _ = shuffled_frame("covariance")
    frame = frame.reset_index(drop=True)

    def refused(message, source=tmp_path, model=model, **arguments):
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            model.fit(source, **arguments)

    refused("no Parquet files")
    refused("no such file", tmp_path / "other")
    written(frame.iloc[:0], tmp_path)
    refused("no rows")
    written(frame, tmp_path)
    refused("name it in sample_weight=", sample_weight=np.ones(len(frame)))
    refused("no column 'weights'", sample_weight="weights")
    refused("time= must name", model=StratifiedGranger(by="group"))
    refused("filtered", dataset.dataset(tmp_path).filter(dataset.field("p") > 0))
    written(frame.assign(q=frame.q.mask(frame.index == 85)), tmp_path)
    refused(r"1\.parquet: X has NaN at row 5, column 'q'")
    written(frame.assign(group=frame.group.mask(frame.index == 200, "z")), tmp_path)
    refused(r"2\.parquet.*not in the graph: 'z'")
    parquet.write_table(pa.table(frame.assign(extra=1.0)), tmp_path / "2.parquet")
    refused("differ in the columns 'extra'")
    (tmp_path / "2.parquet").write_text("p,q\n1,2\n")
    refused(r"2\.parquet cannot be read as Parquet")
