"""Parquet in batches gives what the same table gives in memory."""

import json
import os
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from commands import FITS, predictions, refusal, result
from pandas.testing import assert_frame_equal

import stratgm
from stratgm.cli import _large
from stratgm.distributed import _sources

FLAGS = {name: flags for name, flags in FITS.items() if name != "forecaster"} | {
    "classifier": "--graph 'bins(age, [20, 35, 50, 80]) * site' --target grade --ridge 0.01",
    "distribution": "--graph 'uniform_bins(age, 8)'",
}


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(_sources, "BATCH_VALUES", 200)
    monkeypatch.setattr(_large, "SAMPLE_ROWS", 60)


@pytest.fixture
def never_loaded(monkeypatch):
    monkeypatch.setattr(_large, "LARGE_CELLS", 1000)
    for command in ("fit", "score", "predict"):
        monkeypatch.setattr(f"stratgm.cli._{command}.open_input", None)


def both_ways(command):
    """The results and tables of a fit in memory and of one in batches, which must agree."""
    found = []
    for flag in ("no-stream", "stream"):
        facts = result(f"fit {command} --{flag} --tol 1e-10 -o {flag}.stratgm --table t.csv")
        found.append((facts, pd.read_csv("t.csv")))
    (facts, table), (streamed, streamed_table) = found
    for key in ("rows", "dropped_rows", "variables", "vertices"):
        assert streamed[key] == facts[key]
    assert_frame_equal(streamed_table, table, atol=1e-4)
    return facts


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", FLAGS)
def test_every_model_is_the_one_from_memory(name, gaps, data):
    if gaps:  # one batch has no whole row
        data.loc[[5, 130, *range(60, 80)], "b"] = np.nan
    data.to_parquet("rows", partition_cols=["site"], row_group_size=20)
    drop = "--drop-missing" * gaps
    facts = both_ways(f"{name} rows --columns a,b,c {FLAGS[name]} {drop}")
    assert facts["dropped_rows"] == 22 * gaps
    model = stratgm.load("stream.stratgm")
    assert (model.missing, list(model.feature_names_in_)) == ("error", ["a", "b", "c"])
    if "--time" in FLAGS[name]:
        assert "needs the table in memory" in refusal("score stream.stratgm rows --stream", 2)
        return
    later = f"stream.stratgm rows {drop}"
    score, streamed = (result(f"score {later} --{flag}") for flag in ("no-stream", "stream"))
    for key in ("rows", "dropped_rows", "score", "log_likelihood"):
        assert streamed[key] == pytest.approx(score[key])
    expected = predictions(f"{later} --keep subject --no-stream")
    assert_frame_equal(predictions(f"{later} --keep subject --stream"), expected)
    result(f"predict {later} --keep subject --stream -o out.parquet")
    assert_frame_equal(pd.read_parquet("out.parquet"), expected, check_dtype=False)


def test_rare_labels_and_words_are_found_outside_the_sample(data):
    data["kind"] = np.repeat(["1", "w", "x"], [40, 199, 1])
    data["year"] = np.repeat([2001, 2003, 2004], [1, 238, 1])
    data["code"] = np.repeat(["01", "1", "rare"], [100, 138, 2])
    data.loc[238, "a"] = -999  # the label's first row is dropped
    data.to_parquet("rows.parquet", row_group_size=20)
    flags = "--target price --graph 'path(year) * code' --missing-code -999 --drop-missing"
    facts = both_ways(f"regressor rows.parquet --columns a,kind {flags} --ridge 0.1")
    assert (facts["vertices"], facts["variables"]) == (12, ["a", "kind=w", "kind=x"])


def test_items_and_categories_are_read_as_in_memory(data):
    items = (data[["a", "b", "c"]] > 0).replace({True: "yes", False: "no"}).astype(str)
    items.assign(site=data.site, grade=data.grade).to_parquet("rows.parquet", row_group_size=20)
    both_ways("ising rows.parquet --by site --exclude grade")
    both_ways("distribution rows.parquet --by site --columns grade --family categorical")


@pytest.mark.usefixtures("never_loaded")
def test_a_large_table_is_streamed_unasked_and_can_be_tuned(data):
    data.to_parquet("rows.parquet", row_group_size=20)
    flags = "--columns a,b,c --graph 'bins(age, 3)' --search alpha=0.01,0.9 -o m.stratgm"
    assert result(f"fit covariance rows.parquet {flags}")["tuned"] == {"alpha": 0.01}
    assert stratgm.load("m.stratgm").counts_.min() > 50
    assert result("score m.stratgm rows.parquet")["rows"] == 240
    assert predictions("m.stratgm rows.parquet").line.tolist() == list(range(1, 241))


def test_faults_name_their_line_and_flags_their_obstacle(data):
    data.loc[201, "b"] = np.nan
    data.to_parquet("rows.parquet", row_group_size=20)
    fit = "fit covariance rows.parquet --columns a,b,c --stream"
    assert "rows.parquet, row 202, column 'b'" in refusal(fit)
    assert "cannot go with --returns" in refusal(f"{fit} --returns log", 2)
    assert "without --time" in refusal("fit granger rows.parquet --stream", 2)
    assert "is for Parquet" in refusal("fit covariance data.csv --stream", 2)
    assert "inside the input" in refusal("fit covariance . --store here", 2)
    assert "for --backend ray" in refusal(f"{fit} --store s --backend local", 2)


@pytest.mark.slow
def test_a_command_joins_the_cluster_at_its_address_and_fills_a_store(data, ray_session):
    data.assign(cell=np.arange(240) // 2).to_parquet("rows.parquet", row_group_size=60)
    fit = "fit regressor rows.parquet --columns a,b --target price --graph 'path(cell)' --tol 1e-9"
    local = result(f"{fit} -o local.stratgm")
    environment = os.environ | ray_session.driver_environment()
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    del environment["RAY_ADDRESS"]
    flags = f"--stream --ray-address {ray_session.address} --ray-workers 2 --store store --json"
    command = [sys.executable, "-m", "stratgm", *shlex.split(f"{fit} {flags}")]
    done = subprocess.run(command, env=environment, capture_output=True, timeout=900, check=False)
    assert done.returncode == 0, done.stderr.decode()
    facts = json.loads(done.stdout)
    assert (facts["store"], facts["warnings"]) == ("store", [])
    assert facts["objective"] == pytest.approx(local["objective"])

    from ray._private.state import actors, jobs

    (job,) = (job["JobID"] for job in jobs() if "--ray-address" in job["Entrypoint"])
    assert sum(actor["JobID"] == job for actor in actors().values()) == 2
    expected = predictions("local.stratgm data.csv --by day")
    assert_frame_equal(predictions("store data.csv --by day"), expected, atol=1e-3)
    assert stratgm.load("store").at(7).coef.shape == (2,)


@pytest.mark.slow
def test_a_store_takes_a_tuned_refit_of_a_table_in_memory(data, ray_session):
    flags = "--by site --columns a,b,c --coupling fused --search alpha=0.05,0.2 --criterion bic"
    result(f"fit covariance data.csv {flags} -o m.stratgm --store store --ray-workers 1")
    assert result("score store data.csv") == result("score m.stratgm data.csv")
    result("report store --table links.csv")
    assert set(pd.read_csv("links.csv").site) == {"north", "south"}


def test_gaps_reach_a_model_that_takes_them(data):
    data.loc[::7, "b"] = np.nan
    data.to_parquet("rows.parquet", row_group_size=20)
    both_ways("covariance rows.parquet --columns a,b,c --by site --missing model")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["granger", "classifier"])
def test_workers_on_a_cluster_read_the_batches(name, data, ray_session):
    data.loc[[5, 130], "b"] = np.nan
    data.to_parquet("rows", partition_cols=["site"])
    fit = f"fit {name} rows --columns a,b,c {FLAGS[name]} --drop-missing --tol 1e-9"
    local, remote = result(fit), result(f"{fit} --stream --backend ray")
    assert (remote["dropped_rows"], remote["objective"]) == (2, pytest.approx(local["objective"]))


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs a path of one process")
def test_a_table_that_the_nodes_do_not_see_is_loaded(data, ray_session, monkeypatch):
    monkeypatch.setattr(_large, "LARGE_CELLS", 1000)
    data.to_parquet("rows.parquet")
    path = "/proc/self/cwd/rows.parquet"  # the workers have another folder
    fit = f"fit regressor {path} --columns a,b --target price --by site --tol 1e-9"
    local, remote = result(fit), result(f"{fit} --ray-workers 1")
    assert remote["objective"] == pytest.approx(local["objective"])
    assert any("so the table is loaded here" in note for note in remote["notes"])
    assert "--no-stream loads them here" in refusal(f"{fit} --ray-workers 1 --stream")


def test_another_file_under_the_same_path_is_not_fitted(data, monkeypatch):
    data.to_parquet("rows.parquet")
    sample = _large.LargeTable.sample

    def of_another_file(*args):
        data.assign(a=-data.a).to_parquet("rows.parquet")
        return sample(*args)

    monkeypatch.setattr(_large.LargeTable, "sample", of_another_file)
    assert "differs from the file" in refusal("fit covariance rows.parquet --columns a,b --stream")


@pytest.mark.parametrize("first", ["--no-stream", "--stream"])
def test_a_checkpoint_with_bins_resumes_however_the_table_was_read(first, data, monkeypatch):
    monkeypatch.setattr(_large, "LARGE_CELLS", 1000)
    data.to_parquet("rows.parquet")
    fit = "fit covariance rows.parquet --columns a,b --graph 'bins(price, 4)' --checkpoint c"
    before, resumed = result(f"{fit} {first}"), result(fit)
    assert resumed["objective"] == pytest.approx(before["objective"], rel=1e-5)
    assert any("table is loaded" in note for note in resumed["notes"]) == (first == "--no-stream")
    assert "belongs to another problem" in refusal(f"{fit} --alpha 0.3")


def test_forward_folds_in_batches_refuse_dates_that_fall(data):
    data["day"] = pd.date_range("2020-01-01", periods=len(data))
    command = (
        "fit covariance rows.parquet --columns a,b,c --by site --stream --tune --split forward"
    )
    data.to_parquet("rows.parquet")
    assert result(command)["rows"] == len(data)
    data[::-1].to_parquet("rows.parquet", index=False)
    assert "'day' do not rise" in refusal(command)
