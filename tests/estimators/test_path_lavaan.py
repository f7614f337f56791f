"""The refit against lavaan's values, which tests/support/lavaan_cases.py recorded."""

import json

import numpy as np
import pandas as pd
import pytest
from lavaan_cases import CASES, SCHOOLS, VALUES, scores

from stratgm import StratifiedSEM

pytestmark = pytest.mark.filterwarnings("error")

LAVAAN = json.loads(VALUES.read_text())


def close(value):
    """lavaan's optimiser stops at about this error."""
    return pytest.approx(value, rel=2e-5, abs=2e-5)


def fitted(name, **options):
    case = CASES[name]
    options |= {"by": "school"} if case.is_grouped else {}
    options |= {"missing": "model"} if case.gaps else {}
    return StratifiedSEM(paths=case.paths, center="stratum", **options).fit(scores(case))


def defined(name):
    table = pd.DataFrame(LAVAAN[name]["parameters"]).query("op == ':='")
    return {row.lhs: close((row.est, row.se)) for row in table.itertuples()}


@pytest.mark.parametrize("name", CASES)
def test_the_summary_is_lavaans(name):
    model, recorded = fitted(name), LAVAAN[name]
    expected = {}
    for row in pd.DataFrame(recorded["parameters"]).to_dict("records"):
        if row["op"] != ":=" and row["se"]:
            ends = (
                (row["rhs"], row["lhs"]) if row["op"] == "~" else sorted([row["rhs"], row["lhs"]])
            )
            key = row.get("group", 1) - 1, row["op"] == "~", *ends
            expected[key] = close((row["est"], row["se"], row["std.all"]))

    for correlated in (False, True):
        summary = model.summary(correlated_exogenous=correlated, **CASES[name].summary)
        for row in summary.parameters.itertuples():
            key = model.graph_.index(row.vertex), row.kind == "path", row.source, row.target
            assert (row.estimate, row.std_error, row.standardized) == expected[key]
        indices = recorded["correlated" if correlated else "uncorrelated"]
        assert summary.degrees_of_freedom == indices["df"]
        assert summary.chi_square == close(indices["chisq"])
        assert summary.log_likelihood == pytest.approx(indices["logl"], abs=1e-4)
        # lavaan divides by N, not by N less the number of groups.
        assert summary.rmsea * np.sqrt(1 - len(model.graph_) / 301) == close(indices["rmsea"])
    assert len(summary.parameters) == len(expected)
    assert (summary.cfi, summary.srmr) == close((indices["cfi"], recorded["srmr"]))


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith(("mediation", "loop"))])
def test_effects_have_lavaans_errors(name):
    effects = fitted(name).summary().effects().set_index(["source", "target", "kind"])
    pairs = [("x1", "x6")] * 2 if name.startswith("mediation") else [("x1", "x5"), ("x6", "x5")]
    for kind, pair in zip(["indirect", "total"], pairs, strict=True):
        row = effects.loc[*pair, kind]
        assert (row.estimate, row.std_error) == defined(name)[kind]
        assert (row.upper - row.estimate, row.estimate - row.lower) == close(
            [1.959964 * row.std_error] * 2
        )


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("groups")])
@pytest.mark.parametrize("options", [{}, {"coupling": "fused", "strength": 50.0, "refit": True}])
def test_differences_are_lavaans_whatever_the_coupling_made_equal(name, options):
    model, expected = fitted(name, **options), defined(name)
    table = model.difference_table(*SCHOOLS).set_index(["source", "target", "kind"])
    indirect, direct = table.loc["x1", "x5", "indirect"], table.loc["x4", "x5", "direct"]
    assert (indirect.difference, indirect.std_error) == expected["indirect"]
    assert (direct.difference, direct.std_error) == expected["direct"]
    assert indirect["second"] - indirect["first"] == pytest.approx(indirect.difference)
    test = model.invariance_table().set_index(["source", "target"]).loc["x4", "x5"]
    assert (test.chi_square, test.p_value) == pytest.approx((direct.z**2, direct.p_value))


@pytest.mark.parametrize("name", ["mediation with gaps", "equal with gaps"])
def test_the_refit_has_lavaans_means(name):
    tying = {"coupling": "fused", "strength": 50.0} if name.startswith("equal") else {}
    model = fitted(name, refit=True, **tying)
    expected = pd.DataFrame(LAVAAN[name]["means"])[model.variables_]
    assert model.mean_ == close(expected.to_numpy())


def test_the_summary_says_when_correlated_predictors_account_for_the_chi_square():
    model, chi_square = fitted("regression"), LAVAAN["regression"]["uncorrelated"]["chisq"]
    assert f"predictors account for {chi_square:.3f}" in model.summary().notes[1]
    assert len(model.summary(correlated_exogenous=True).notes) == 1
    X = np.random.default_rng(0).normal(size=(300, 3))
    assert len(StratifiedSEM(paths="x2 ~ x0 + x1").fit(X).summary().notes) == 1
