"""Checkpoints on the local backend. Those on Ray are tested with the cluster."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zoo
from own_models import Box, Quadratic, targets
from sklearn.exceptions import ConvergenceWarning

import stratgm
from stratgm import graphs
from stratgm.penalties import Eigen, LinkNorm
from stratgm.penalties._couplings import make_coupling
from stratgm.solver import _checkpoint, _checkpoint_file

FIXTURE = Path(__file__).parent / "data" / "checkpoint_v1.zip"


def solve(checkpoint=None, loss=None, **options):
    """The problem of the stored fixture, which must not change."""
    loss = loss or Quadratic(targets(6, 3))
    options = {"coupling": "network", "penalties": [LinkNorm(0.1), Box(0.8)]} | options
    return stratgm.solve(loss, graphs.cycle(6), strength=0.3, checkpoint=checkpoint, **options)


def rewritten(path, **changes):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["header.json"] = json.dumps(json.loads(members["header.json"]) | changes)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize("name", [name for name in zoo.MODELS if name != "tails"])
def test_a_fit_resumes_from_its_own_data_only(name, tmp_path):
    options = {"checkpoint": tmp_path / "fit.ckpt", "tol": 1e-9}
    cold = zoo.fitted(name, tol=1e-9)
    with pytest.warns(ConvergenceWarning):
        zoo.fitted(name, **options | {"max_iter": max(1, cold.n_iter_ - 2), "tol": 1e-16})
    resumed = zoo.fitted(name, **options)
    assert resumed.objective_ == pytest.approx(cold.objective_, rel=1e-7)
    assert resumed.n_iter_ <= max(3, cold.n_iter_ // 2)

    before = options["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match="belongs to another problem"):
        zoo.fitted(name, seed=1, **options)
    assert options["checkpoint"].read_bytes() == before


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"alpha": 0.06}, "penalties"),
        ({"trace": 0.01}, "penalties"),
        ({"strength": 0.3}, "strength"),
        ({"coupling": "fused"}, "coupling"),
        ({"graph": graphs.cycle(zoo.LABELS)}, "graph"),
        ({"weighting": "count"}, "weighting"),
        ({"center": "none"}, "data or the loss's options"),
    ],
)
def test_other_settings_are_refused(change, reason, tmp_path):
    zoo.fitted("covariance", checkpoint=tmp_path / "fit")
    with pytest.raises(ValueError, match=f"another problem: .*{reason}"):
        zoo.fitted("covariance", checkpoint=tmp_path / "fit", **change)


def test_one_changed_value_is_found_but_the_order_of_rows_is_not(tmp_path):
    model, X, _, strata = zoo.problem("covariance", checkpoint=tmp_path / "fit", center="none")
    model.set_params(standardize=False).fit(X, strata=strata)
    assert model.fit(X[::-1], strata=strata[::-1]).n_iter_ <= 3
    X[130, 2] += 0.01
    with pytest.raises(ValueError, match="differ at the vertices 'c'\\."):
        model.fit(X, strata=strata)


def test_a_changed_penalty_of_the_user_is_refused(tmp_path):
    solve(tmp_path / "fit")
    with pytest.raises(ValueError, match="penalties differ"):
        solve(tmp_path / "fit", penalties=[LinkNorm(0.1), Box(0.3)])


def test_a_crash_keeps_the_last_complete_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(_checkpoint, "CHECKPOINT_SECONDS", 0.0)
    monkeypatch.setattr("stratgm.distributed._pace.SHARE", np.inf)
    cold, write_array, calls = solve(tol=1e-10), np.lib.format.write_array, iter(range(10**6))

    def crash(*args, **kwargs):
        if next(calls) == 11 * (cold.n_iter // 2) + 4:  # within a file, which has 11 arrays
            raise KeyboardInterrupt
        write_array(*args, **kwargs)

    monkeypatch.setattr(np.lib.format, "write_array", crash)
    with pytest.raises(KeyboardInterrupt):
        solve(tmp_path / "fit", tol=1e-10)
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    resumed = solve(tmp_path / "fit", tol=1e-10)
    assert resumed.objective == pytest.approx(cold.objective, rel=1e-8)
    assert resumed.n_iter < cold.n_iter


def test_the_file_holds_only_json_and_plain_arrays(tmp_path):
    solve(tmp_path / "fit")
    with np.load(tmp_path / "fit", allow_pickle=False) as members:
        assert json.loads(members["header.json"])["version"] == 1
        assert {members[name].dtype.kind for name in members if name != "header.json"} == {"f"}


def test_a_checkpoint_of_version_1_still_resumes(tmp_path):
    cold, resumed = solve(), solve(shutil.copy(FIXTURE, tmp_path))
    assert resumed.objective == pytest.approx(cold.objective, rel=1e-5)
    assert resumed.history["residual"][0] < cold.history["residual"][0]


def test_copies_of_another_plan_leave_the_parameter(tmp_path):
    cold = solve(tmp_path / "fit")
    rewritten(tmp_path / "fit", n_copies=2)
    resumed = solve(tmp_path / "fit")
    assert resumed.objective == pytest.approx(cold.objective, rel=1e-5)
    np.testing.assert_allclose(
        resumed.history["residual"], solve(start=cold.theta).history["residual"], atol=0.02
    )


def test_columns_are_read_across_stored_blocks(tmp_path):
    matrix = np.arange(20.0).reshape(2, 10)
    parcel = _checkpoint_file.Parcel((matrix, matrix))
    pieces = [parcel.columns(slice(*edges)) for edges in ((0, 3), (3, 4), (4, 10))]
    _checkpoint_file.write(tmp_path / "fit", {}, np.zeros((2, 2)), pieces)
    stored = _checkpoint_file.Saved(tmp_path / "fit").parameter()
    np.testing.assert_array_equal(stored.columns(slice(2, 7)).matrices[0], matrix[:, 2:7])


def test_files_that_cannot_be_used_are_left_alone(tmp_path):
    path = tmp_path / "fit"
    solve(path)
    good = path.read_bytes()
    damaged = bytearray(good)
    damaged[good.index(b"theta/0.npy") + 200] ^= 1
    for content in (b"my thesis", good[:-30], bytes(damaged)):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a stratgm checkpoint, or it is damaged"):
            solve(path)
        assert path.read_bytes() == content
    path.write_bytes(good)
    rewritten(path, version=99)
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        solve(path)


def header_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))


@pytest.mark.parametrize("coupling", ["laplacian", "fused", "network", "group", None, Eigen(3)])
def test_the_name_of_a_couplings_class_does_not_matter(coupling, tmp_path):
    cold = solve(tmp_path / "fit", coupling=coupling)
    cls = type(make_coupling(coupling, graphs.cycle(6), 0.3, True))
    name, cls.__name__ = cls.__name__, "Renamed"
    try:
        assert solve(tmp_path / "fit", coupling=coupling).n_iter < cold.n_iter
    finally:
        cls.__name__ = name


@pytest.mark.parametrize(("coupling", "name"), [("fused", "_subspace"), ("laplacian", "_masked")])
def test_the_couplings_of_relaxed_fits_keep_their_released_names(coupling, name, tmp_path):
    model, X, _, strata = zoo.problem("covariance", coupling=coupling, checkpoint=tmp_path / "fit")
    stratgm.Tuned(model, {"alpha": [0.05]}, criterion="bic").fit(X, strata=strata)
    assert header_of(tmp_path / "fit")["settings"]["coupling"].split()[0] == name


def test_older_headers_are_upgraded_in_order(tmp_path, monkeypatch):
    cold = solve(path := tmp_path / "fit")
    settings = header_of(path)["settings"]
    rewritten(path, settings=None, first=settings)

    def to_2(header):
        header["second"] = header.pop("first")

    def to_3(header):
        header["settings"] = header.pop("second")

    monkeypatch.setattr(_checkpoint_file, "UPGRADES", [to_2, to_3])
    assert solve(path).n_iter < cold.n_iter
    assert header_of(path)["version"] == 3
    assert solve(path).n_iter < cold.n_iter  # and is not upgraded twice


def test_an_unknown_setting_is_refused_only_from_a_newer_release(tmp_path):
    cold = solve(path := tmp_path / "fit")
    settings = header_of(path)["settings"] | {"latent": "0"}
    rewritten(path, settings=settings)
    assert solve(path).n_iter < cold.n_iter
    rewritten(path, settings=settings, written_by="stratgm 99.0.0")
    with pytest.raises(ValueError, match="from a newer release.*unknown setting 'latent'"):
        solve(path)


def test_a_bad_path_is_refused_before_the_data_is_read(tmp_path):
    for checkpoint in (True, "", tmp_path, tmp_path / "missing" / "fit"):
        with pytest.raises(ValueError, match="checkpoint"):
            stratgm.StratifiedCovariance(checkpoint=checkpoint).fit(None)


def test_a_checkpoint_that_cannot_be_written_costs_only_a_warning(tmp_path, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.warns(RuntimeWarning, match=r"fit\.zip cannot be written \(No space"):
        assert solve(tmp_path / "fit.zip").objective == solve().objective
    assert not list(tmp_path.iterdir())


def test_any_changed_byte_is_named_or_harmless(tmp_path):
    path = tmp_path / "fit.zip"
    expected, whole, messages = solve(path).objective, path.read_bytes(), []
    for position in np.random.default_rng(0).choice(len(whole), 200, replace=False):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            found = solve(path).objective
        except ValueError as error:
            messages.append(str(error))
        else:
            assert found == pytest.approx(expected, rel=1e-6)
    assert len(messages) > 100
    assert all("fit.zip" in message and "damaged" in message for message in messages)


@pytest.mark.parametrize("changes", [{"columns": [0, 2]}, {"columns": []}, {"n_copies": 9}])
def test_a_header_that_contradicts_its_arrays_is_damage(changes, tmp_path):
    solve(tmp_path / "fit.zip")
    rewritten(tmp_path / "fit.zip", **changes)
    with pytest.raises(ValueError, match="damaged"):
        solve(tmp_path / "fit.zip")
