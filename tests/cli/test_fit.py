"""``stratgm fit`` gives the model that the same options give in Python."""

import inspect
import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import FITS, VARIABLES, fit, refusal, result, run

import stratgm
from stratgm import graphs
from stratgm.cli._models import KINDS
from stratgm.cli._parser import build_parser

COVARIANCE = "fit covariance data.csv --columns a,b,c"


def in_python(name, data):
    """The estimator of `FITS`, fitted without the command line, and its score."""
    X, site = data[VARIABLES], {"strata": data.site}
    series = site | {"series": data.subject}
    # A bin holds its left edge, so the bins are those of qcut from the other end.
    ages = {k: k - 1 - pd.qcut(-data.age, k, labels=False) for k in (4, 8)}
    grid = graphs.product(age=graphs.path(4), site=graphs.complete(["north", "south"]))
    model, arguments = {
        "covariance": (stratgm.StratifiedCovariance(alpha=0.05), site),
        "granger": (stratgm.StratifiedGranger(lags=2, alpha=0.05, strength=0.05), series),
        "spectral": (stratgm.StratifiedSpectral(alpha=0.1), series),
        "ar": (stratgm.StratifiedAR(alpha=0.1), series),
        "sem": (stratgm.StratifiedSEM(paths="b ~ a; c ~ b"), site),
        "regressor": (
            stratgm.StratifiedRegressor(ridge=0.01),
            site | {"y": data.price, "sample_weight": data.w},
        ),
        "classifier": (
            stratgm.StratifiedClassifier(grid, ridge=0.01),
            {"y": data.grade, "strata": pd.concat([ages[4], data.site], axis=1)},
        ),
        "distribution": (stratgm.StratifiedDistribution(graphs.path(8)), {"strata": ages[8]}),
        "forecaster": (stratgm.CovarianceForecaster(bins=2, warmup=20), {}),
    }[name]
    return model.fit(X, **arguments).score(X, **arguments)


@pytest.mark.parametrize("name", FITS)
def test_every_model_scores_as_in_python(name, data):
    fitted = fit(name, "--table table.csv")
    assert (fitted["rows"], fitted["dropped_rows"], fitted["variables"]) == (240, 0, VARIABLES)
    assert len(pd.read_csv("table.csv"))
    data[data.columns[::-1]].rename(columns=str.upper).to_csv("new.csv", index=False, sep=";")
    scored = result(f"score {name}.stratgm new.csv")
    assert scored["score"] == pytest.approx(in_python(name, data), rel=1e-6)


@pytest.mark.parametrize("name", KINDS)
def test_every_option_has_a_flag_and_the_examples_parse(name):
    kind, text = KINDS[name], run(f"fit {name} --help").out
    without = {"verbose", "warm_start", "zeros", "layout"}  # the last two: --zero, --transpose
    without |= {"penalize_diagonal", "fuse_diagonal"} if name in ("sem", "distribution") else set()
    without |= {"alpha"} if name == "distribution" else set()
    for keyword in inspect.signature(kind.estimator_class).parameters.keys() - without:
        assert f"--{keyword.replace('_', '-')}" in text
    for example in kind.examples:
        assert build_parser().parse_args(["fit", name, *shlex.split(example)]).kind is kind


def test_the_manual_names_every_flag():
    manual = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text()
    keywords = {option.flag for kind in KINDS.values() for option in kind.options}
    for command in ["score", "predict", "report", *(f"fit {name}" for name in KINDS)]:
        lines = run(f"{command} --help").out.splitlines()
        flags = {line.split()[0].rstrip(",") for line in lines if line.startswith("  --")}
        assert not {flag for flag in flags - keywords if f"`{flag}" not in manual}


@pytest.mark.parametrize("name", ["covariance", "granger", "regressor"])
def test_a_saved_model_finds_its_columns_in_python(name, data):
    fit(name)
    shuffled = data.sample(frac=1, random_state=0)
    expected = result(f"score {name}.stratgm data.csv")["score"]
    assert stratgm.load(f"{name}.stratgm").score(shuffled) == pytest.approx(expected)


def test_the_table_names_factors_and_targets(data):
    fit("covariance", "--table links.xlsx --threshold 0.3")
    expected = stratgm.load("covariance.stratgm").link_table(threshold=0.3)
    expected = expected.rename(columns={"vertex": "site"})
    pd.testing.assert_frame_equal(pd.read_excel("links.xlsx"), expected, check_dtype=False)

    result("fit regressor data.csv --columns a --target b,c --table coef.csv")
    table = pd.read_csv("coef.csv").set_index(["output", "variable"])
    assert list(table) == ["coef"]
    assert table.coef["b", "a"] == pytest.approx(np.polyfit(data.a, data.b, 1)[0], rel=1e-3)


def test_columns_with_a_role_are_not_variables(data):
    flags = "--graph 'bins(AGE, 2)' --by Site --weight w --exclude subject,day --exclude grade"
    assert result(f"fit covariance data.csv {flags}")["variables"] == [*VARIABLES, "price"]
    assert "leave the column out with --exclude" in refusal("fit covariance data.csv")
    (warning,) = result("fit covariance data.csv --by site --exclude subject,grade")["warnings"]
    assert "'day' is a variable, but seems to count the rows" in warning


def test_a_name_may_hold_a_comma(data):
    data.rename(columns={"a": "mass, kg"}).to_csv("data.csv", index=False)
    fitted = result("fit covariance data.csv --columns 'mass, kg' --columns b,c")
    assert fitted["variables"] == ["mass, kg", "b", "c"]


@pytest.mark.parametrize(
    ("flags", "n_vertices", "n_edges"),
    [
        ("--by w", 3, 3),
        ("--by w --graph path", 3, 2),
        ("--by w,site", 6, 9),
        ("--by w,site --graph 'path(w)'", 6, 7),
        ("--by site --graph sites.csv", 3, 2),
        ("--by w --graph months", 12, 12),
    ],
)
def test_by_and_graph_combine(flags, n_vertices, n_edges, data):
    Path("sites.csv").write_text("source,target\nnorth,centre\ncentre,south\n")
    result(f"{COVARIANCE} {flags} -o m.stratgm")
    graph = stratgm.load("m.stratgm").graph_
    assert (graph.n_vertices, graph.n_edges) == (n_vertices, n_edges)


def test_flags_reach_the_estimator(data):
    flags = "--strength W=3,site=0.5 --no-standardize --eigenvectors 4"
    result(f"{COVARIANCE} --by w,site {flags} -o m.stratgm")
    model = stratgm.load("m.stratgm")
    assert (model.strength, model.standardize) == ({"w": 3, "site": 0.5}, False)
    assert model.coupling == stratgm.penalties.Eigen(4)

    result(f"{COVARIANCE} --by w --strength w=3 --zero A,c --coupling none -o m.stratgm")
    model = stratgm.load("m.stratgm")
    assert (model.strength, model.coupling) == (3, None)
    assert not model.precision_[:, 0, 2].any()


def test_paths_come_from_a_file(data):
    Path("paths.txt").write_text("b ~ a\r\nc ~ b\r\n", encoding="utf-8-sig")
    result("fit sem data.csv --columns a,b,c --paths paths.txt -o m.stratgm")
    assert sorted(stratgm.load("m.stratgm").network().edges) == [("a", "b"), ("b", "c")]


def test_tuning_leaves_what_is_given(data):
    flags = "--by site --alpha 0.02 --tune --folds 2 --search-table tried.csv -o m.stratgm"
    tuned = result(f"{COVARIANCE} {flags}")
    estimator = stratgm.StratifiedCovariance(alpha=0.02)
    expected = stratgm.Tuned(estimator, ["strength"], cv=2)
    with warnings.catch_warnings(action="ignore"):
        expected.fit(data[VARIABLES], strata=data.site)
    assert tuned["tuned"] == pytest.approx(expected.best_params_)
    assert pd.read_csv("tried.csv").score.max() == pytest.approx(expected.best_score_)
    assert stratgm.load("m.stratgm").best_estimator_.alpha == 0.02


def test_a_search_by_criterion_finds_the_order(data):
    flags = "--columns a,b,c --series subject --search lags=1,2,3 --criterion bic"
    assert result(f"fit granger data.csv {flags}")["tuned"] == {"lags": 1}


def test_a_validation_file_judges_the_candidates(data):
    data[::2].to_csv("data.csv", index=False)
    data[1::2].to_csv("held.csv", index=False)
    flags = "--graph 'bins(age, 3)' --search strength.age=0.1,10 --validation held.csv -o m.stratgm"
    best = result(f"{COVARIANCE} {flags}")["best_score"]
    assert result("score m.stratgm held.csv")["score"] == pytest.approx(best, abs=0.01)
    notes = result(f"{COVARIANCE} {flags} --skip-lines 5")["notes"]
    assert "--skip-lines leaves the same lines out of held.csv" in notes


def test_a_checkpoint_is_resumed(data):
    command = f"{COVARIANCE} --by site --alpha 0.1 --coupling fused --strength 0.01"
    whole = result(command)
    stopped = result(f"{command} --checkpoint state --max-iter 3")
    assert not stopped["converged"]
    assert "--max-iter" in stopped["warnings"][0]
    assert Path("state").stat().st_size
    assert result(f"{command} --checkpoint state")["objective"] == pytest.approx(
        whole["objective"], rel=1e-5
    )


def test_one_flag_moves_the_fit_to_ray(data, ray_session):
    local = fit("covariance")["objective"]
    assert fit("covariance", "--backend ray")["objective"] == pytest.approx(local)
    assert stratgm.load("covariance.stratgm").backend == "ray"
    flags = f"--ray-workers 2 --ray-address {ray_session.address}"
    assert fit("covariance", flags)["objective"] == pytest.approx(local)
    backend = stratgm.load("covariance.stratgm").backend
    assert (backend.n_workers, backend.address) == (2, None)


def test_states_without_rows_or_neighbours_are_left_out(data):
    data.assign(state=["Texas", "wy", "Hawaii"] * 80).to_csv("data.csv", index=False)
    fitted = result(f"{COVARIANCE} --by state --graph us_states -o m.stratgm")
    assert any("leaves out AK," in note for note in fitted["notes"])
    model, whole = stratgm.load("m.stratgm"), stratgm.graphs.load("us_states").to_networkx()
    assert set(model.graph_.to_networkx().edges) == set(whole.edges)
    assert [model.counts_[model.graph_.index(state)] for state in ("TX", "WY", "HI")] == [80] * 3
    assert result("score m.stratgm data.csv")["rows"] == 240
