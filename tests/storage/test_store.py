"""A store's folder. tests/distributed/test_store.py has the fits that write one on a cluster."""

import gc
import json
import pickle
import shutil
import zipfile

import numpy as np
import pytest
import saved_models
import zoo

import stratgm
from stratgm.distributed import RayBackend
from stratgm.storage import _store


@pytest.fixture(autouse=True)
def _a_shard_for_each_vertex(monkeypatch):
    monkeypatch.setattr(_store, "SHARD_BYTES", 8)


def stored(folder, name="covariance"):
    model = saved_models.fitted(name)
    _store.write_store(model, _store.store_folder(folder))
    return model


@pytest.mark.parametrize("name", zoo.MODELS)
def test_a_store_answers_as_the_model_did(name, tmp_path):
    expected, (X, y) = saved_models.fitted(name), saved_models.inputs(name)
    stored(tmp_path / "store", name)
    shutil.move(tmp_path / "store", tmp_path / "moved")
    loaded = stratgm.load(tmp_path / "moved")
    assert loaded.score(X, y) == pytest.approx(expected.score(X, y), rel=1e-12)
    for field in type(expected)._per_vertex:
        if (value := getattr(expected.at("c"), field, None)) is not None:
            np.testing.assert_array_equal(getattr(loaded.at("c"), field), value)
    assert not set(vars(loaded)) & loaded._shards.attributes  # no whole array was read
    stratgm.save(loaded, tmp_path / "one.stratgm")
    copy = pickle.loads(pickle.dumps(loaded))
    assert copy.score(X, y) == loaded.score(X, y)
    shutil.rmtree(tmp_path / "moved")
    assert stratgm.load(tmp_path / "one.stratgm").score(X, y) == expected.score(X, y)


@pytest.mark.parametrize("path", sorted(saved_models.FOLDER.glob("store-*/*.npz")), ids=str)
def test_released_stores_open(path):
    model, recorded = stratgm.load(path.with_suffix("")), np.load(path)
    np.testing.assert_array_equal(model.at(model.vertices_[7]).precision, recorded["precision_"][7])
    for name in recorded:
        np.testing.assert_allclose(getattr(model, name), recorded[name], rtol=1e-12)


def test_one_vertex_needs_one_shard(tmp_path):
    expected = saved_models.fitted("covariance")
    model = stored(tmp_path)
    shutil.rmtree(model._shards.folder / "0")
    np.testing.assert_array_equal(model.at("d").precision, expected.at("d").precision)
    with pytest.raises(FileNotFoundError, match="is missing"):
        stratgm.load(tmp_path)


def test_a_later_fit_replaces_the_model_and_nothing_else(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    first, _ = stored(tmp_path), stored(tmp_path, "squared")
    assert isinstance(stratgm.load(tmp_path), stratgm.StratifiedRegressor)
    assert first.precision_.shape == (4, 4, 4)
    del first
    gc.collect()
    assert sorted(p.name[:6] for p in tmp_path.iterdir()) == ["notes.", "shards", "store."]


def test_a_failed_write_leaves_the_old_model(tmp_path, monkeypatch):
    def full(*args):
        raise OSError("No space left on device")

    stored(tmp_path)
    before = sorted(tmp_path.iterdir())
    monkeypatch.setattr(_store, "write_archive", full)
    with pytest.raises(OSError, match="No space"):
        stored(tmp_path, "squared")
    assert sorted(tmp_path.iterdir()) == before
    assert stratgm.load(tmp_path).precision_.shape == (4, 4, 4)


def edit_head(store, **entries):
    with zipfile.ZipFile(store / _store.HEAD) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["stratgm.json"])
    document["store"] |= entries
    with zipfile.ZipFile(store / _store.HEAD, "w") as archive:
        for name, content in (members | {"stratgm.json": json.dumps(document)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"version": _store.VERSION + 1}, "from a newer stratgm"),
        ({"shards": "../elsewhere"}, "damaged"),
        ({"types": {"../other": ["<f8", []]}}, "damaged"),
    ],
)
def test_a_head_that_cannot_be_followed(entries, message, tmp_path):
    stored(tmp_path)
    edit_head(tmp_path, **entries)
    with pytest.raises(ValueError, match=message):
        stratgm.load(tmp_path)


def test_a_damaged_shard_and_a_pickle_are_refused(tmp_path):
    shard = stored(tmp_path)._shards.folder / "1" / "counts_.npy"
    shard.write_bytes(shard.read_bytes()[:-4])
    with pytest.raises(ValueError, match="truncated or damaged"):
        stratgm.load(tmp_path)
    np.save(shard, np.array([{}], object), allow_pickle=True)
    with pytest.raises(ValueError, match="truncated or damaged"):
        stratgm.load(tmp_path)


def test_what_is_no_store(tmp_path):
    with pytest.raises(ValueError, match="a folder, but no store"):
        stratgm.load(tmp_path)
    with pytest.raises(ValueError, match="all nodes mount"):
        RayBackend(store="s3://bucket/model")
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="store must be a folder"):
        _store.store_folder(tmp_path / "file")
