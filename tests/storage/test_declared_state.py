"""What classes declare, and how files fare when releases differ."""

import json
import zipfile
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
import record_release
import recorded
import saved_models
import zoo
from sklearn import config_context
from sklearn.base import BaseEstimator

import stratgm
from stratgm.storage import _upgrades
from stratgm.storage._classes import ESTIMATORS
from stratgm.storage._state import option_names, stored_names

WARM_START = {"_solution", "_axes"}  # left out of files on purpose
LATER = "stratgm 99.0.0"


class Mean(BaseEstimator):
    _stored = ("mean_", "double_")

    def __init__(self, shift=0.0):
        self.shift = shift

    def fit(self, X):
        self.mean_ = np.mean(X, axis=0) + self.shift
        self.double_ = 2 * self.mean_
        return self


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.stratgm"


@pytest.fixture
def saved_mean(path, monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "Mean", Mean)
    stratgm.save(Mean(1.0).fit([[1.0], [3.0]]), path)
    return path


def document_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("stratgm.json"))


def edit(path, change, **head):
    """``change`` gets the model's entry in the document."""
    document = document_of(path) | head
    change(document["model"]["object"])
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"stratgm.json": json.dumps(document)}).items():
            archive.writestr(name, content)


def undeclared(model):
    cls = type(model)
    found = set(vars(model)) - {*option_names(cls), *stored_names(cls), *WARM_START}
    parts = (part for name, part in vars(model).items() if name.endswith("_"))
    return found.union(*(undeclared(part) for part in parts if isinstance(part, BaseEstimator)))


@pytest.mark.parametrize("name", saved_models.NAMES)
def test_a_fit_sets_nothing_undeclared(name):
    assert undeclared(saved_models.fitted(name)) == set()


@pytest.mark.parametrize("name", sorted(record_release.CASES.keys() - {*saved_models.NAMES}))
def test_nor_does_a_fit_with_other_options(name):
    estimator, inputs = record_release.CASES[name]
    names = recorded.namespace(recorded.RELEASES[-1], inputs)
    assert undeclared(recorded.ask(f"{estimator}.fit(X, y)", names)) == set()


def test_every_estimator_that_can_be_saved_is_checked():
    kinds = {model[0] for model in zoo.MODELS.values()}
    others = {type(saved_models.fitted(name)) for name in {*saved_models.NAMES} - {*zoo.MODELS}}
    assert kinds | others == set(ESTIMATORS.values())


@pytest.mark.parametrize("name", saved_models.NAMES)
def test_a_file_that_lacks_any_attribute_is_refused(name, path):
    stratgm.save(saved_models.fitted(name), path)
    whole, cls = path.read_bytes(), type(stratgm.load(path))
    optional = {n for base in cls.__mro__ for n in vars(base).get("_stored_if_set", ())}
    for attribute in document_of(path)["model"]["object"]["state"].keys() - optional:
        if not hasattr(cls, attribute) or isinstance(getattr(cls, attribute), cached_property):
            path.write_bytes(whole)
            edit(path, lambda model, lost=attribute: model["state"].pop(lost))
            with pytest.raises(ValueError, match=f"damaged.*lacks '{attribute}'"):
                stratgm.load(path)


def test_an_inner_estimator_must_be_whole_too(path):
    tuned = saved_models.fitted("tuned")
    stratgm.save(tuned, path)
    edit(path, lambda model: model["state"]["best_estimator_"]["object"]["state"].clear())
    with pytest.raises(ValueError, match="damaged.*StratifiedCovariance lacks"):
        stratgm.load(path)
    del tuned.best_estimator_.mean_
    with pytest.raises(ValueError, match="cannot save.*lacks 'mean_'"):
        stratgm.save(tuned, path)


def test_stray_attributes_are_not_written(path):
    model = zoo.fitted("covariance", warm_start=True)
    model.callback = print
    stratgm.save(model, path)
    assert not document_of(path)["model"]["object"]["state"].keys() & {"callback", *WARM_START}


def test_what_a_user_attached_in_release_1_is_kept(saved_mean):
    edit(saved_mean, lambda model: model["state"].update(note="mine"), written_by="stratgm 0.1.0")
    assert stratgm.load(saved_mean).note == "mine"


def test_scikit_learns_settings_survive(path):
    with config_context(enable_metadata_routing=True):
        model = zoo.fitted("squared").set_fit_request(strata="site")
        stratgm.save(model.set_score_request(sample_weight=False), path)
    routing = stratgm.load(path).get_metadata_routing()
    assert routing.fit.requests["strata"] == "site"
    assert routing.score.requests["sample_weight"] is False

    stratgm.save(saved_models.fitted("binner").set_output(transform="pandas"), path)
    assert isinstance(stratgm.load(path).transform(saved_models.inputs("binner")[0]), pd.DataFrame)


@pytest.mark.parametrize("declared", [("mean_",), ("mean_", "double_")])
@pytest.mark.parametrize(("lazy", "expected"), [(property, -3.0), (cached_property, 6.0)])
def test_an_attribute_may_become_lazy(saved_mean, monkeypatch, declared, lazy, expected):
    class Lazy(BaseEstimator):
        _stored = declared
        __init__, fit = Mean.__init__, Mean.fit
        double_ = lazy(lambda self: -self.mean_)

    monkeypatch.setitem(ESTIMATORS, "Mean", Lazy)
    assert stratgm.load(saved_mean).double_ == [expected]


def test_new_options_and_attributes_take_their_defaults(saved_mean, monkeypatch):
    class Later(Mean):
        _stored = ("n_dropped_",)
        n_dropped_ = 0

        def __init__(self, shift=0.0, missing="error"):
            self.shift, self.missing = shift, missing

    monkeypatch.setitem(ESTIMATORS, "Mean", Later)
    model = stratgm.load(saved_mean)
    assert (model.shift, model.missing, model.n_dropped_) == (1.0, "error", 0)


def test_upgrades_run_in_order_from_the_files_version(saved_mean, monkeypatch):
    class Later(Mean):
        _stored = ("square_",)

    def add_square(document, arrays):
        for mean in _upgrades.objects(document, "Mean"):
            arrays.append(arrays[mean["state"]["mean_"]["array"]] ** 2)
            mean["state"]["squared"] = {"array": len(arrays) - 1}

    def rename(document, arrays):
        for mean in _upgrades.objects(document, "Mean"):
            mean["state"]["square_"] = mean["state"].pop("squared")

    monkeypatch.setitem(ESTIMATORS, "Mean", Later)
    with pytest.raises(ValueError, match="lacks 'square_'"):
        stratgm.load(saved_mean)
    version = _upgrades.format_version()
    with monkeypatch.context() as later:
        later.setattr(_upgrades, "UPGRADES", [*_upgrades.UPGRADES, add_square, rename])
        stratgm.save(stratgm.load(saved_mean), saved_mean)
        assert document_of(saved_mean)["version"] == version + 2
        assert stratgm.load(saved_mean).square_ == [9.0]
    with pytest.raises(ValueError, match=f"newer stratgm.*format version {version + 2}"):
        stratgm.load(saved_mean)


def test_an_upgrade_reaches_inner_estimators(monkeypatch):
    def set_ridge(document, arrays):
        for covariance in _upgrades.objects(document, "StratifiedCovariance"):
            covariance["options"]["ridge"] = 7.0

    monkeypatch.setattr(_upgrades, "UPGRADES", [*_upgrades.UPGRADES, set_ridge])
    tuned = stratgm.load(recorded.DATA / "version-1" / "tuned.stratgm")
    assert tuned.estimator.ridge == tuned.best_estimator_.ridge == 7.0


CHANGES = {
    "unknown class 'Median'": lambda model: model.update({"class": "Median"}),
    "unknown option 'df'": lambda model: model["options"].update(df=4),
    "unknown or malformed entry 'shards'": lambda model: model["state"].update(mean_={"shards": 2}),
    "lacks 'double_'": lambda model: model["state"].pop("double_"),
    "unknown attribute 'fit'": lambda model: model["state"].update(fit=1),
}


@pytest.mark.parametrize("reason", CHANGES)
def test_unknown_content_is_damage_unless_the_writer_is_newer(saved_mean, reason):
    edit(saved_mean, CHANGES[reason])
    with pytest.raises(ValueError, match="damaged"):
        stratgm.load(saved_mean)
    edit(saved_mean, lambda model: None, written_by=LATER)
    with pytest.raises(ValueError, match=f"newer stratgm.*99.0.0.*{reason}.*Upgrade") as refusal:
        stratgm.load(saved_mean)
    assert "damaged" not in str(refusal.value)


def test_a_newer_file_with_nothing_unknown_loads(saved_mean):
    edit(saved_mean, lambda model: None, written_by=LATER)
    assert stratgm.load(saved_mean).mean_ == [3.0]


@pytest.mark.parametrize("version", [0, -1, "1", 0.5, None])
def test_a_version_that_never_existed_is_damage(saved_mean, version):
    edit(saved_mean, lambda model: None, version=version)
    with pytest.raises(ValueError, match="damaged.*format version"):
        stratgm.load(saved_mean)
