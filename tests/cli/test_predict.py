"""``stratgm predict`` and ``score``, on models from the command line and from Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import VARIABLES, fit, predictions, refusal, result, run
from numpy.testing import assert_allclose
from scipy import stats

import stratgm
from stratgm import graphs


def test_a_regression_is_traceable_to_lines(data):
    fit("regressor")
    new = data.drop(columns=["price", "w"]).head(6)
    new.loc[2, "a"], new.loc[4, "subject"] = np.nan, None
    new.to_csv("new.csv", index=False)
    table = predictions("regressor.stratgm new.csv --drop-missing --keep subject")
    assert list(table) == ["line", "subject", "site", "predicted_price"]
    assert table.line.tolist() == [2, 3, 5, 6, 7]
    assert table.subject.isna().tolist() == [False, False, False, True, False]
    north = stratgm.load("regressor.stratgm").at("north")
    assert_allclose(table.predicted_price, new[VARIABLES].dropna() @ north.coef + north.intercept)

    as_json = result("predict regressor.stratgm new.csv --drop-missing")
    assert as_json["dropped_rows"] == 1
    assert "dropped rows: 1" in run("predict regressor.stratgm new.csv --drop-missing --quiet").err
    assert_allclose([row["predicted_price"] for row in as_json["predictions"]], table.iloc[:, -1])


def test_classes_come_with_probabilities(data):
    fit("classifier")
    result("predict classifier.stratgm data.csv --keep age -o out.parquet")
    table = pd.read_parquet("out.parquet")
    chances = table[["probability_low", "probability_mid", "probability_top"]]
    assert_allclose(chances.sum(axis=1), 1)
    assert (chances.idxmax(axis=1) == "probability_" + table.predicted_grade).all()
    assert (table.age_bin == pd.qcut(table.age, 4, labels=False)).all()
    scored = result("score classifier.stratgm data.csv")
    assert scored["score"] == pytest.approx((table.predicted_grade == data.grade).mean())


@pytest.mark.parametrize("name", ["covariance", "sem"])
def test_absent_variables_are_conditioned_on_the_others(name, data):
    fit(name)
    south = stratgm.load(f"{name}.stratgm").at("south")
    S, mean, known, rows = south.covariance, south.mean, [0, 2], data[120:]
    joint = predictions(f"{name}.stratgm data.csv")[120:].log_likelihood
    assert_allclose(joint, stats.multivariate_normal(mean, S).logpdf(rows[VARIABLES]))

    rows.drop(columns="b").to_csv("new.csv", index=False)
    table, inner = predictions(f"{name}.stratgm new.csv"), S[np.ix_(known, known)]
    slopes = np.linalg.solve(inner, S[known, 1])
    assert_allclose(table.predicted_b, mean[1] + (rows[["a", "c"]] - mean[known]) @ slopes)
    assert_allclose(table.std_b, np.sqrt(S[1, 1] - slopes @ S[known, 1]))
    marginal = stats.multivariate_normal(mean[known], inner).logpdf(rows[["a", "c"]])
    assert_allclose(table.log_likelihood, marginal)
    hidden = predictions(f"{name}.stratgm data.csv --target b")[120:]
    assert_allclose(hidden.predicted_b, table.predicted_b)


@pytest.mark.parametrize("name", ["granger", "ar"])
def test_a_forecast_of_one_step_is_the_next_prediction(name, data):
    fit(name)
    data.sample(frac=1, random_state=0).to_csv("all.csv", index=False)
    data[data.day < 59].to_csv("past.csv", index=False)
    one_step = predictions(f"{name}.stratgm all.csv")
    assert one_step.line.tolist() == list(range(2, 242))
    assert one_step[one_step.day == 0].predicted_a.isna().all()
    forecast = predictions(f"{name}.stratgm past.csv --steps 3")
    assert forecast.step.tolist() == [1, 2, 3] * 4
    assert forecast.line.unique().tolist() == [60, 119, 178, 237]
    last = one_step[one_step.day == 59].sort_values("subject")
    assert_allclose(forecast[forecast.step == 1].predicted_c, last.predicted_c)
    noise = stratgm.load(f"{name}.stratgm").at("north").noise_covariance
    assert forecast.std_c[0] == pytest.approx(np.sqrt(noise[2, 2]))


def test_a_forecast_with_inputs_needs_their_future(data):
    result("fit granger data.csv --columns b,c --exog a -o m.stratgm")
    data[:-1].to_csv("past.csv", index=False)
    data[-1:].to_csv("future.csv", index=False)
    assert "--future" in refusal("predict m.stratgm past.csv --steps 1", code=2)
    forecast = predictions("m.stratgm past.csv --steps 1 --future future.csv")
    assert_allclose(forecast.predicted_b, predictions("m.stratgm data.csv").predicted_b[-1:])


def test_a_spectral_model_gives_each_rows_likelihood(data):
    fit("spectral")
    expected = result("score spectral.stratgm data.csv")["score"]
    assert_allclose(predictions("spectral.stratgm data.csv").log_likelihood.mean(), expected)


def test_a_distribution_needs_only_the_labels(data):
    flags = "--columns grade --family categorical --by site --coupling none -o m.stratgm"
    result(f"fit distribution data.csv {flags}")
    Path("new.csv").write_text("site\nsouth\nnorth\n")
    table = predictions("m.stratgm new.csv")
    shares = (data.grade == "top").groupby(data.site).mean()
    assert_allclose(table.probability_top, shares[["south", "north"]], atol=1e-3)
    assert "log_likelihood" in predictions("m.stratgm data.csv")


@pytest.mark.parametrize("regimes", ["", "--features age", "--by site"])
def test_covariance_forecasts_follow_the_fitted_rows(regimes, data):
    data = data.assign(date=pd.date_range("2024-01-01", periods=240))
    data[:200].to_csv("old.csv", index=False)
    data[200:][::-1].to_csv("new.csv", index=False)
    flags = f"--columns a,b --time date --bins 2 --warmup 20 {regimes} -o m.stratgm"
    result(f"fit forecaster old.csv {flags}")
    expected = stratgm.load("m.stratgm").predict(data[200:])
    table = predictions("m.stratgm new.csv").query("first == 'a' and second == 'b'")
    assert_allclose(table.sort_values("date").covariance, expected[:, 0, 1])
    last = predictions("m.stratgm new.csv --steps 1")
    assert_allclose(last.covariance, expected[-1][np.triu_indices(2)])

    data[100:].to_csv("overlap.csv", index=False)
    assert "pass --restart" in refusal("score m.stratgm overlap.csv")
    assert result("score m.stratgm overlap.csv --restart")["rows"] == 140


@pytest.mark.parametrize("by", ["site", ["w", "site"]])
@pytest.mark.parametrize("is_product", [False, True])
def test_a_python_model_remembers_its_columns(by, is_product, data):
    factors = {"site": graphs.path(["north", "south"]), "w": graphs.path([1, 2, 3])}
    graph = graphs.product(**{k: v for k, v in factors.items() if k in by}) if is_product else None
    frame = data[list({*VARIABLES, "price", *np.atleast_1d(by).tolist()})]
    model = stratgm.StratifiedRegressor(graph, by=by).fit(frame, "price")
    stratgm.save(model, "m.stratgm")
    assert result("score m.stratgm data.csv")["score"] == pytest.approx(model.score(frame))
    assert_allclose(predictions("m.stratgm data.csv").predicted_price, model.predict(frame))


def test_a_model_of_arrays_takes_flags(data):
    X = data[VARIABLES].to_numpy()
    model = stratgm.StratifiedRegressor().fit(X, data.price, strata=data.w)
    stratgm.save(model, "m.stratgm")
    assert "pass --target" in refusal("score m.stratgm data.csv", code=2)
    assert "pass --by" in refusal("score m.stratgm data.csv --target price", code=2)
    command = "score m.stratgm data.csv --target price --by w"
    assert "--columns" in refusal(command)
    expected = model.score(X, data.price, strata=data.w)
    assert result(f"{command} --columns a,b,c")["score"] == pytest.approx(expected)


def test_new_rows_that_do_not_suit_the_model(data):
    fit("covariance")
    data.assign(site=data.site.mask(data.index == 7, "east")).to_csv("new.csv", index=False)
    assert "line 9, column 'site': 'east' is not" in refusal("score covariance.stratgm new.csv")
    data.rename(columns={"b": "z", "site": "place"}).to_csv("new.csv", index=False)
    assert "no column" in refusal("score covariance.stratgm new.csv")
    renamed = result("score covariance.stratgm new.csv --columns a,z,c --by place")
    assert renamed["score"] == result("score covariance.stratgm data.csv")["score"]
    assert "does not apply" in refusal("predict covariance.stratgm data.csv --steps 2", code=2)


def test_kept_columns_are_copied_as_they_are(data):
    fit("regressor")
    kept = {
        "zip": ["00501", "10001"],
        "lot": ["12E3", "7"],
        "country": ["NA", "FR"],
        "seen": ["01/02/2024", "03/04/2024"],
        "sent": ["2024-07-01T23:00-04:00", "2024-07-02T09:00+02:00"],
        "remark": [None, None],
        "number": [3, 4],
    }
    data.head(2).assign(**kept).to_csv("new.csv", index=False)
    rows = result(f"predict regressor.stratgm new.csv --keep {','.join(kept)}")["predictions"]
    assert {name: [row[name] for row in rows] for name in kept} == kept


@pytest.mark.parametrize(
    "model",
    [
        "covariance --df 5 --latent 0.1 --alpha 0.1",
        "covariance --copula",
        "sem --paths 'b ~ a; c ~ b' --refit",
    ],
)
def test_rows_with_gaps_are_fitted_and_predicted_from_what_they_have(model, data):
    data.loc[::4, "a"] = data.loc[::5, "c"] = np.nan
    data.to_csv("gaps.csv", index=False)
    result(f"fit {model} gaps.csv --columns a,b,c --by site --missing model -o m.stratgm")
    fitted, table = stratgm.load("m.stratgm"), predictions("m.stratgm gaps.csv --target b")
    X, sites = data[VARIABLES].assign(b=np.nan), data.site
    assert fitted.counts_.sum() == len(table) == len(data)
    assert_allclose(table.predicted_b, fitted.impute(X, strata=sites)[:, 1])
    assert_allclose(table.log_likelihood, fitted.score_samples(X, strata=sites), atol=1e-12)
