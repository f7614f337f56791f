"""The same table gives the same model by every way in, whatever its labels and its direction."""

import datetime
import zoneinfo

import commands
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import stratgm
from stratgm import StratifiedCovariance, StratifiedGranger, graphs

HOURS = pd.date_range("2021-10-31 01:00", periods=4, freq="h", tz="Europe/Paris")  # 02:00 twice
LABELS = {
    "integers": [-3, 0, 7, 12],
    "large": [5, 3_000_000_000, 2**53, 2**53 + 1],
    "unsigned": np.array([1, 2**63, 2**63 + 1], np.uint64),
    "floats": [0.1, 1.0, 2.5, 10.5],
    "booleans": [False, True],
    "words": ["a/b", "n=1", "São Paulo", "x y"],
    "codes": ["001", "01", "1", "10"],
    "dates": [datetime.date(2020, 1, day) for day in (1, 2, 13, 31)],
    "times": pd.date_range("2020-03-01 08:30", periods=3, freq="90min"),
    "zoned": HOURS,
}


def table(rng, labels):
    """Rows in random order, and each one's position among the labels."""
    vertex = rng.permutation(np.repeat(range(len(labels)), rng.integers(15, 40, len(labels))))
    X = rng.normal(size=(len(vertex), 3)) @ rng.normal(size=(3, 3)) * (1 + vertex[:, None])
    frame = pd.DataFrame(X, columns=list("abc")).assign(g=pd.Index(labels).take(vertex))
    return frame.set_axis(rng.permutation(len(frame)) * 3), vertex  # an index that must be stored


def ways_in(frame, folder, by):
    yield "pandas", frame
    yield "polars", pl.from_pandas(frame)
    yield "arrow", pa.Table.from_pandas(frame)
    frame.to_parquet(folder / "one.parquet", row_group_size=37)
    yield "file", folder / "one.parquet"
    frame.to_parquet(folder / "parts", partition_cols=[by])
    yield "folders", folder / "parts"
    yield "pattern", str(folder / "parts" / "**" / "*.parquet")
    yield "files", sorted((folder / "parts").rglob("*.parquet"))


def fitted_by_command(folder, arguments):
    commands.result(f"fit {arguments} --tol 1e-10 -o {folder}/model.stratgm")
    return stratgm.load(folder / "model.stratgm")


@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_type_give_the_model_of_their_positions(kind, tmp_path):
    labels = LABELS[kind]
    frame, vertex = table(np.random.default_rng(list(kind.encode())), labels)
    options, X = {"alpha": 0.02, "strength": 0.1, "tol": 1e-10}, frame[list("abc")]
    ways = list(ways_in(frame, tmp_path, "g"))
    for shape in (graphs.path, None):
        expected = StratifiedCovariance(shape and shape(len(labels)), **options)
        expected.fit(X, strata=vertex)
        model = StratifiedCovariance(shape and shape(labels), by="g", **options)
        for way, rows in ways:
            found = clone(model).fit(rows)
            order = found.graph_.indices(pd.Index(labels))
            assert found.variables_ == list("abc"), way
            assert_array_equal(found.counts_[order], expected.counts_, way)
            assert_allclose(found.covariance_[order], expected.covariance_, 1e-4, err_msg=way)
            assert found.score(rows) == pytest.approx(expected.score(X, strata=vertex)), way

    frame.to_csv(tmp_path / "one.csv")
    names = ["one.parquet", "parts", "parts/**/*.parquet", "parts --stream", "one.csv"]
    for name in names[: -1 if kind == "codes" else None]:  # CSV cannot say that 01 is no number
        flags = "--by g --alpha 0.02 --strength 0.1"
        found = fitted_by_command(tmp_path, f"covariance {tmp_path}/{name} {flags}")
        order = found.graph_.indices(pd.Index(labels))
        assert_allclose(found.covariance_[order], expected.covariance_, 1e-4, err_msg=name)
        score = commands.result(f"score {tmp_path}/model.stratgm {tmp_path}/{name}")["score"]
        assert score == pytest.approx(expected.score(X, strata=vertex)), name


TIMES = {
    "days": lambda n: pd.date_range("2019-12-20", periods=n),
    "business days": lambda n: pd.bdate_range("2021-03-01", periods=n),
    "hours": lambda n: pd.date_range("2021-10-29", periods=n, freq="h", tz="Europe/Paris"),
    "months": lambda n: pd.date_range("1999-01-01", periods=n, freq="MS"),
    "text": lambda n: pd.date_range("2020-01-01", periods=n).strftime("%Y-%m-%d"),
}


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("kind", TIMES)
def test_dated_rows_give_one_model_in_either_direction(kind, step, tmp_path):
    rng = np.random.default_rng(list(kind.encode()))
    X = rng.normal(size=(rng.integers(90, 130), 3))
    X[1:, 1] += 0.8 * X[:-1, 0]
    model = StratifiedGranger(lags=2, alpha=0.05, tol=1e-10)
    expected = clone(model).fit(X)
    assert expected.topology()[0, 1, 0]
    frame = pd.DataFrame(X, TIMES[kind](len(X)).rename("day"), list("abc"))[::step]

    found = clone(model).fit(frame)
    assert_allclose(found.coef_, expected.coef_, atol=1e-6)
    assert_allclose(found.residuals(frame), expected.residuals(X)[::step], atol=1e-5)
    dated = frame.reset_index().assign(unit=7)
    for way, rows in ways_in(dated, tmp_path, "unit"):
        found = clone(model).fit(rows, time="day", series="unit")
        assert_allclose(found.coef_, expected.coef_, atol=1e-6, err_msg=way)
    dated.to_csv(tmp_path / "one.csv", index=False)
    for name in ("one.csv", "one.csv --time day", "parts", "parts --time day --stream"):
        flags = "--columns a,b,c --lags 2 --alpha 0.05"
        found = fitted_by_command(tmp_path, f"granger {tmp_path}/{name} {flags}")
        assert_allclose(found.coef_, expected.coef_, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("kind", LABELS)
def test_folders_without_a_recorded_type_match_the_graph(kind, tmp_path):
    frame, vertex = table(np.random.default_rng(0), LABELS[kind])
    bare = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    pq.write_to_dataset(bare, tmp_path, partition_cols=["g"])
    for graph in (graphs.path(LABELS[kind]), None):
        found = StratifiedCovariance(graph, by="g").fit(tmp_path)
        order = found.graph_.indices(pd.Index(LABELS[kind]))
        assert_array_equal(found.counts_[order], np.bincount(vertex))


@pytest.mark.parametrize("labels", [["01", "02"], [1, 2]])
def test_the_graph_says_whether_padded_folders_are_text(labels, tmp_path):
    frame = table(np.random.default_rng(0), ["01", "02"])[0]
    for label, rows in frame.groupby("g"):
        (tmp_path / f"g={label}").mkdir()
        rows.drop(columns="g").to_parquet(tmp_path / f"g={label}" / "0.parquet")
    model = StratifiedCovariance(graphs.path(labels), by="g").fit(tmp_path)
    assert model.score(tmp_path) == pytest.approx(model.score(frame.astype({"g": type(labels[0])})))


def test_only_folders_below_the_path_give_variables(tmp_path):
    frame = table(np.random.default_rng(0), [1, 2])[0]
    frame.to_parquet(root := tmp_path / "run=7" / "rows", partition_cols=["g"])
    file = next(root.rglob("*.parquet"))
    assert StratifiedCovariance().fit(file).variables_ == list("abc")
    assert StratifiedCovariance(by="g").fit(file).vertices_ == [int(file.parent.name[2:])]
    for X in (root, str(root / "*" / "*.parquet"), list(root.rglob("*.parquet"))):
        assert StratifiedCovariance(by="g").fit(X).variables_ == list("abc")


@pytest.mark.parametrize("pattern", ["**", "**/*", "**/*.parquet", "**/**/*.parquet"])
def test_a_pattern_reads_each_file_once_at_any_depth(pattern, tmp_path):
    frame = table(np.random.default_rng(0), [1, 2])[0]
    for number, name in enumerate([".", "x", "x/y", "_temporary"]):
        (tmp_path / name).mkdir(exist_ok=True)
        frame[number % 3 :: 3].to_parquet(tmp_path / name / "0.parquet")
    (tmp_path / "_SUCCESS").touch()
    assert StratifiedCovariance(by="g").fit(str(tmp_path / pattern)).counts_.sum() == len(frame)
    assert commands.result(f"fit covariance {tmp_path / pattern} --by g")["rows"] == len(frame)


def test_a_dataset_has_the_columns_and_types_of_its_schema(tmp_path):
    frame = table(np.random.default_rng(0), [1, 2])[0]
    frame.to_parquet(tmp_path / "0.parquet")
    dataset = ds.dataset(tmp_path, pa.schema([("b", "f8"), ("a", "f8"), ("g", "string")]))
    found, expected = (StratifiedCovariance(by="g").fit(X) for X in (dataset, dataset.to_table()))
    assert (found.variables_, found.vertices_) == (["b", "a"], ["1", "2"])
    assert_allclose(found.covariance_, expected.covariance_)


def test_the_repeated_hour_is_two_labels_in_any_container(tmp_path):
    moments = [hour.to_pydatetime().astimezone(zoneinfo.ZoneInfo("Europe/Paris")) for hour in HOURS]
    assert moments[1] == moments[2]  # to Python
    graph = graphs.path(moments)
    for labels in (
        moments,
        HOURS,
        HOURS.tz_convert("UTC"),
        pl.Series(HOURS),
        pa.chunked_array([HOURS]),
    ):
        assert graph.indices(labels).tolist() == [0, 1, 2, 3]
    pairs = [(moment, "x") for moment in moments]
    assert graphs.path(pairs).indices(pairs).tolist() == [0, 1, 2, 3]
    frame = table(np.random.default_rng(0), HOURS)[0]
    stratgm.save(model := StratifiedCovariance(graph, by="g").fit(frame), tmp_path / "m.stratgm")
    assert stratgm.load(tmp_path / "m.stratgm").score(frame) == model.score(frame)


def test_large_labels_stay_apart_beside_a_missing_one():
    frame, vertex = table(np.random.default_rng(0), LABELS["large"])
    frame["g"] = frame.g.astype("Int64").mask(np.arange(len(frame)) == 0)
    for X in (frame, pl.from_pandas(frame), pa.Table.from_pandas(frame)):
        model = StratifiedCovariance(by="g", missing="drop").fit(X)
        assert model.vertices_ == LABELS["large"]
        assert_array_equal(model.counts_, np.bincount(vertex[1:]))
