"""The files, pickles and checkpoints of every release load, answer and resume as they did."""

import json
import zipfile

import numpy as np
import pytest
import recorded

import stratgm

FIRST = recorded.DATA / "release-1"
CASES = [
    pytest.param(release, name, id=f"{release.name}-{name}")
    for release in (*recorded.RELEASES, recorded.INTERIM)
    for name in sorted(path.name.removesuffix(".json.xz") for path in release.glob("*.json.xz"))
]
CHECKPOINTS = [
    pytest.param(release, name, record, id=f"{release.name}-{name}")
    for release in recorded.RELEASES
    for name, record in recorded.read(release / "checkpoints.index.xz").items()
]


def record_of(release, name):
    return recorded.read(release / f"{name}.json.xz")


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_file_answers_as_it_did(release, name, tmp_path):
    record = record_of(release, name)
    model = stratgm.load(recorded.DATA / record["file"])
    assert recorded.wrong_answers(model, release, record) == []

    stratgm.save(model, tmp_path / "again.stratgm")
    record["answers"] = {"model": record["answers"]["model"]}
    assert recorded.wrong_answers(stratgm.load(tmp_path / "again.stratgm"), release, record) == []


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_pickle_answers_as_it_did(release, name, tmp_path):
    model, record = recorded.unpickled(release / f"{name}.pickle.xz"), record_of(release, name)
    assert recorded.wrong_answers(model, release, record) == []

    stratgm.save(model, tmp_path / "again.stratgm")
    record["answers"] = {"model": record["answers"]["model"]}
    assert recorded.wrong_answers(stratgm.load(tmp_path / "again.stratgm"), release, record) == []


@pytest.mark.parametrize(("release", "name"), [c for c in CASES if c.id.endswith("-warm")])
def test_a_pickle_keeps_its_warm_start(release, name):
    model = recorded.unpickled(release / f"{name}.pickle.xz")
    names = recorded.namespace(release, record_of(release, name)["inputs"])
    cold = model.n_iter_
    assert model.fit(names["X"], names["y"]).n_iter_ < cold


@pytest.mark.parametrize("release", recorded.RELEASES, ids=lambda release: release.name)
def test_a_pickled_summary_is_whole(release):
    summary = recorded.unpickled(release / "path-summary.pickle.xz")
    expected = record_of(release, "sem-refit")["answers"]["model.summary()"]
    found = recorded.describe(summary, expected)
    assert list(recorded.differences(found, expected, recorded.EXACT, "summary")) == []


@pytest.mark.parametrize(("release", "name", "record"), CHECKPOINTS)
def test_a_checkpoint_resumes(release, name, record, tmp_path):
    names = recorded.namespace(release, record["inputs"])
    with zipfile.ZipFile(release / "checkpoints.zip") as archive:
        kept = archive.extract(name, tmp_path)

    def fit(checkpoint, rows=slice(None)):
        model = recorded.ask(record["estimator"], names)
        y = None if names["y"] is None else names["y"][rows]
        return model.set_params(checkpoint=checkpoint).fit(names["X"][rows], y)

    with pytest.raises(ValueError, match="belongs to another problem"):
        fit(kept, slice(5, None))
    cold, resumed = fit(tmp_path / "new"), fit(kept)
    assert resumed.converged_
    assert resumed.objective_ == pytest.approx(record["objective"], rel=1e-7)
    assert resumed.n_iter_ < cold.n_iter_


def test_every_file_of_the_first_format_is_recorded():
    files = {record_of(*case.values)["file"] for case in CASES}
    assert files >= {f"version-1/{path.name}" for path in recorded.DATA.glob("version-1/*.stratgm")}


def test_a_zeroed_covariance_is_noticed():
    record = record_of(FIRST, "covariance")
    model = stratgm.load(recorded.DATA / record["file"])
    model.covariance_[:] = 0
    record["answers"] = {"model": record["answers"]["model"]}
    assert "model: covariance_ has other values" in recorded.wrong_answers(model, FIRST, record)


def test_emptied_sums_of_granger_are_noticed(tmp_path):
    """No attribute shows the sums, so they are emptied in the file."""
    record = record_of(FIRST, "granger")
    with (
        zipfile.ZipFile(recorded.DATA / record["file"]) as whole,
        zipfile.ZipFile(tmp_path / "emptied", "w") as emptied,
    ):
        sums = json.loads(whole.read("stratgm.json"))["model"]["object"]["state"]["_sums"]["dict"]
        members = [f"arrays/{item['array']}.npy" for key, item in sums if key != "counts"]
        for name in whole.namelist():
            with whole.open(name) as source, emptied.open(name, "w") as target:
                if name in members:
                    np.save(target, 0 * np.load(source))
                else:
                    target.write(source.read())
    with np.errstate(all="ignore"):
        wrong = recorded.wrong_answers(stratgm.load(tmp_path / "emptied"), FIRST, record)
    assert wrong
    assert all(complaint.startswith("model.refit(") for complaint in wrong)


def test_additions_are_allowed_and_losses_are_not():
    table = stratgm.load(recorded.DATA / "version-1" / "sem.stratgm").link_table()
    expected = recorded.describe(table)

    def compared(changed):
        return list(recorded.differences(recorded.describe(changed), expected, 1e-8, "table"))

    assert compared(table.assign(new=1.0)) == []
    assert compared(table.drop(columns="weight")) == ["table: columns lacks weight"]
    assert compared(table[1:])
