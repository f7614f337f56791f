"""One row of the table of models is all that the commands need."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import predictions, refusal, result, run

import stratgm
from stratgm.cli._models import CRITERIA, KINDS, Kind, Option, Predictor, traits_of
from stratgm.cli._predictions import Prediction
from stratgm.estimators._distribution import FAMILIES
from stratgm.losses._regression import REGRESSION_LOSSES
from stratgm.selection import _criteria


class Plain(stratgm.StratifiedDistribution):
    """A vertex type with no links, no target and no table of its own."""

    @property
    def mean_table(self):
        raise AttributeError("mean_table")


@pytest.fixture
def register(monkeypatch):
    """Add a row. Its model stays in memory, as files are not the subject here."""
    files = {}

    def save(model, path, notes):
        files[path] = model, notes

    monkeypatch.setattr("stratgm.cli._fit.save_with_notes", save)
    monkeypatch.setattr("stratgm.cli._saved.load_with_notes", files.__getitem__)
    return lambda kind: monkeypatch.setitem(KINDS, kind.name, kind)


def page():
    assert not result("report m.stratgm -o page.html")["warnings"]
    return Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("strata", ["--by site", "--graph 'path(day)'"])
def test_a_bare_row_serves_every_command(strata, register, data):
    register(Kind("plain", Plain, "means"))
    result(f"fit plain data.csv --columns a,b {strata} --coupling none -o m.stratgm --table t.csv")
    by = "site" if "site" in strata else "day"
    means = data.groupby(by)[["a", "b"]].mean()
    table = pd.read_csv("t.csv").query("parameter == 'mean'")
    np.testing.assert_allclose(table.pivot(index=by, columns="entry").value, means, atol=1e-4)

    scored = result("score m.stratgm data.csv")
    assert (scored["model"], scored["metric"]) == ("plain", "log_likelihood")
    assert predictions("m.stratgm data.csv").log_likelihood.mean() == pytest.approx(scored["score"])
    assert "does not apply" in refusal("predict m.stratgm data.csv --steps 2", 2)
    assert "<h2>The mean</h2>" in page()
    assert "spectral, plain" in run("predict --help").out


@pytest.mark.parametrize(
    ("like", "flags", "column", "heading"),
    [
        ("covariance", "--zero a,c", "log_likelihood", "Networks"),
        ("granger", "--series subject --time day --exog w", "predicted_a", "Networks"),
        ("classifier", "--target grade", "probability_top", "Coefficients"),
    ],
)
def test_the_defaults_follow_from_the_class(like, flags, column, heading, register, data):
    register(Kind("new", type("New", (KINDS[like].estimator_class,), {}), "something new"))
    for name, file in (("new", "m.stratgm"), (like, "old.stratgm")):
        result(f"fit {name} data.csv --columns a,b,c --by site --alpha 0.01 {flags} -o {file}")
    new, old = (predictions(f"{file} data.csv") for file in ("m.stratgm", "old.stratgm"))
    assert column in new
    pd.testing.assert_frame_equal(new, old)
    assert f"<h2>{heading}</h2>" in page()


def test_a_row_brings_its_options_prediction_and_sections(register, data):
    def doubled(request):
        return Prediction({"twice": 2 * request.matrix()["a"].to_numpy()})

    def ridge(view):
        view.page.heading(f"A ridge of {view.model.ridge}")

    own = (Option("ridge", float, "a penalty"),)
    prediction = Predictor(doubled, "twice the first")
    register(Kind("plain", Plain, "means", own=own, prediction=prediction, sections=(ridge,)))
    assert "--ridge must" in refusal("fit plain data.csv --columns a --ridge -1", 2)
    result("fit plain data.csv --columns a --ridge 0.25 -o m.stratgm")
    np.testing.assert_allclose(predictions("m.stratgm data.csv").twice, 2 * data.a)
    assert "<h2>A ridge of 0.25</h2>" in page()
    assert "The mean" not in page()


def test_the_choices_are_those_of_the_library():
    choices = {option.keyword: option.values for kind in KINDS.values() for option in kind.own}
    assert (choices["family"], choices["loss"]) == (FAMILIES, REGRESSION_LOSSES)
    assert tuple(_criteria.CRITERIA) == CRITERIA


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_what_a_row_states_is_true_of_its_class(kind):
    assert set(kind.traits) == traits_of(kind.estimator_class)
    defaults = kind.estimator_class().get_params()
    stated = {option.keyword: option.default for option in kind.options}
    assert stated == {keyword: defaults[keyword] for keyword in stated}


def test_help_loads_no_numerical_library():
    commands = ["", "fit", "score", "predict", "report", *(f"fit {name}" for name in KINDS)]
    code = (
        "import sys; from stratgm.cli._main import main\n"
        f"codes = [main([*command.split(), '--help']) for command in {commands}]\n"
        "print('\\n', max(codes), *sys.modules)"
    )
    *pages, last = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    worst, *loaded = last.split()
    assert worst == "0"
    assert sum(line.startswith("usage: ") for line in pages) == len(commands)
    assert not set(loaded) & {"numpy", "pandas", "sklearn", "scipy", "pyarrow", "numba"}
