import datetime
import decimal
import io
import json
import pickle
import zipfile
import zoneinfo

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import saved_models
import zoo
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import RepeatedKFold

import stratgm
from stratgm import graphs
from stratgm.storage._values import Decoder, Encoder

RELEASED = sorted(saved_models.FOLDER.glob("version-*/*.stratgm"))


def again(model, folder):
    stratgm.save(model, folder / "model.stratgm")
    return stratgm.load(folder / "model.stratgm")


@pytest.mark.parametrize("name", saved_models.NAMES)
def test_answers_are_identical_after_loading(name, tmp_path):
    model, data = saved_models.fitted(name), saved_models.inputs(name)
    expected = saved_models.answer(name, model, *data)
    loaded = again(model, tmp_path)
    for copy in (loaded, pickle.loads(pickle.dumps(loaded))):
        np.testing.assert_array_equal(saved_models.answer(name, copy, *data), expected)
    assert repr(clone(loaded)) == repr(model)
    stratgm.save(loaded, tmp_path / "second.stratgm")
    assert (tmp_path / "second.stratgm").read_bytes() == (tmp_path / "model.stratgm").read_bytes()


def test_the_estimator_that_was_given_to_a_search_loads_unfitted(tmp_path):
    with pytest.raises(NotFittedError):
        again(saved_models.fitted("tuned"), tmp_path).estimator.at("a")


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_the_first_files_score_as_they_did(path):
    model, kept = stratgm.load(path), np.load(path.with_suffix(".npz"))
    X = pd.DataFrame({key[2:]: kept[key] for key in kept if key.startswith("X_")})
    found = saved_models.answer(path.stem, model, X, kept.get("y"))
    np.testing.assert_allclose(found, kept["answer"], rtol=1e-9)


ZONE = zoneinfo.ZoneInfo("Europe/Oslo")
LABELS = st.recursive(
    st.integers()
    | st.text()
    | st.floats(allow_nan=False)
    | st.booleans()
    | st.binary(max_size=4)
    | st.dates()
    | st.times()
    | st.timedeltas()
    | st.uuids()
    | st.decimals(allow_nan=False)
    | st.datetimes(datetime.datetime(1980, 1, 1), datetime.datetime(2100, 1, 1)),
    lambda inner: st.tuples(inner, inner) | st.frozensets(inner, max_size=2),
    max_leaves=4,
)


def through_json(value):
    encoder = Encoder()
    text = json.dumps([encoder.encode(value, "value"), encoder.graphs], allow_nan=False)
    encoded, encoded_graphs = json.loads(text)
    return Decoder(encoder.arrays, encoded_graphs).decode(encoded)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.dictionaries(LABELS, st.lists(LABELS, max_size=2), max_size=3))
def test_any_label_survives_with_its_type(value):
    found = through_json(value)
    assert found == value
    assert [type(key) for key in found] == [type(key) for key in value]


@pytest.mark.parametrize(
    "labels",
    [
        ["=1+1", "<b>", "ü", ""],
        [(0, "a"), (0, "b"), (1, "a"), (1, "b")],
        [datetime.datetime(2020, month, 1, tzinfo=ZONE) for month in (1, 4, 7, 10)],
        list(pd.date_range("2020", periods=4, freq="ns")),
        list(pd.period_range("2020", periods=4, freq="Q")),
        list(pd.interval_range(0.5, 4.5)),
        [decimal.Decimal("1.10"), 2.5, "3", 4],
    ],
)
@pytest.mark.parametrize("form", ["graph", "networkx", "default"])
def test_labels_survive_in_a_model(labels, form, tmp_path):
    graph = {"graph": graphs.path(labels), "networkx": nx.path_graph(labels), "default": None}[form]
    X, strata = zoo.data()[0], [label for label in labels for _ in range(60)]
    model = stratgm.StratifiedCovariance(graph).fit(X, strata=strata)
    loaded = again(model, tmp_path)
    assert repr(loaded.vertices_) == repr(model.vertices_)
    assert loaded.score(X, strata=strata) == model.score(X, strata=strata)
    assert clone(loaded).fit(X, strata=strata).objective_ == pytest.approx(model.objective_)


def test_options_that_are_objects_survive(tmp_path):
    graph = graphs.product(a=graphs.path(2), b=graphs.cycle(["x", "y", "z"]))
    X, strata = zoo.data()[0], [graph.labels[row % 6] for row in range(240)]
    inner = stratgm.StratifiedCovariance(
        graph, coupling=stratgm.penalties.Eigen(2), strength={"a": 1, "b": 2.0}, warm_start=True
    )
    cv = RepeatedKFold(n_splits=2, n_repeats=1, random_state=np.random.RandomState(1))
    tuned = stratgm.Tuned(inner, {"trace": [0.1]}, cv=cv, random_state=np.random.default_rng(3))
    tuned.fit(X, strata=strata).estimator.backend = stratgm.distributed.RayBackend(n_workers=3)
    loaded = again(tuned, tmp_path)
    assert loaded.estimator.get_params() == inner.get_params()
    assert loaded.random_state.random() == tuned.random_state.random()
    np.testing.assert_array_equal(next(loaded.cv.split(X))[0], next(cv.split(X))[0])
    pd.testing.assert_frame_equal(loaded.results_, tuned.results_)
    assert loaded.best_estimator_.fit(X, strata=strata).converged_


def test_a_file_does_not_decide_where_its_reader_connects(tmp_path):
    model, backend = zoo.fitted("covariance"), stratgm.distributed.RayBackend
    model.backend = backend("127.0.0.1:1", n_workers=3)
    with pytest.warns(UserWarning, match="127.0.0.1:1"):
        assert again(model, tmp_path).backend == backend(n_workers=3)


def test_what_cannot_be_saved_leaves_the_old_file(tmp_path):
    model = zoo.fitted("covariance")
    before = again(model, tmp_path).objective_
    with pytest.raises(ValueError, match=r"StratifiedCovariance\.by: it holds a function"):
        again(model.set_params(by=lambda: 0), tmp_path)
    with pytest.raises(NotFittedError):
        again(clone(model), tmp_path)
    assert stratgm.load(tmp_path / "model.stratgm").objective_ == before
    assert len(list(tmp_path.iterdir())) == 1


@pytest.fixture
def path(tmp_path):
    stratgm.save(zoo.fitted("covariance", graph=None), tmp_path / "model.stratgm")
    return tmp_path / "model.stratgm"


def rewrite(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, change(content) if name == member else content)


def test_every_truncation_is_called_one(path):
    whole = path.read_bytes()
    for length in [0, 1, 35, *range(50, len(whole), 97), len(whole) - 1]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            stratgm.load(path)


def test_a_changed_byte_is_refused_or_harmless(path):
    whole, expected, refused = path.read_bytes(), stratgm.load(path).precision_, 0
    for position in np.random.default_rng(0).choice(len(whole), 300, replace=False):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            found = stratgm.load(path).precision_
        except ValueError:
            refused += 1
        else:
            np.testing.assert_array_equal(found, expected)
    assert refused > 150


def test_foreign_files_are_called_foreign(path):
    arrays = io.BytesIO()
    np.savez(arrays, a=np.ones(2))
    for content in (b"a,b\n1,2\n", pickle.dumps({"a": 1}), arrays.getvalue()):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="is not a stratgm model"):
            stratgm.load(path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version": ', b'"version": 99', "newer stratgm.*version 99"),
        (b'"StratifiedCovariance"', b'"os.system"', "unknown class 'os.system'"),
        (b'"objective_"', b'"score"', r"overrides StratifiedCovariance\.score"),
        (b'["a", "b", "c", "d"]', b'{"range": [0, 1000000000000, 1]}', "claims 1,000,000,000,000"),
    ],
)
def test_edited_documents_are_refused(path, old, new, message):
    rewrite(path, "stratgm.json", lambda text: text.replace(old, new))
    with pytest.raises(ValueError, match=message):
        stratgm.load(path)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"descr": "<f8", "shape": (10**6, 10**6)}, r"claims the shape.*GiB"),
        ({"descr": "|O", "shape": (1,)}, "pickled objects"),
    ],
)
def test_arrays_that_lie_are_not_allocated(path, header, message):
    member = io.BytesIO()
    np.lib.format.write_array_header_1_0(member, header | {"fortran_order": False})
    rewrite(path, "arrays/0.npy", lambda _: member.getvalue() + bytes(8))
    with pytest.raises(ValueError, match=message):
        stratgm.load(path)
