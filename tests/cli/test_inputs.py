"""A table as it comes gives the model of the clean table, or a message that names the cause."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import VARIABLES, predictions, refusal, result
from scipy.io import savemat

import stratgm


def fitted(command):
    result(f"fit {command} -o m.stratgm")
    return stratgm.load("m.stratgm")


@pytest.fixture
def dated(data):
    return data[VARIABLES].set_axis(pd.bdate_range("2020-01-01", periods=len(data)))


def zipped(X, name):
    with zipfile.ZipFile(name, "w") as archive:
        archive.writestr("README.txt", "Three variables.")
        archive.writestr("inner/x.csv", X.to_csv(index=False))


WRITERS = {
    "x.npy": lambda X, name: np.save(name, X.to_numpy()),
    "x.npz": lambda X, name: np.savez(name, data=X.to_numpy()),
    "x.mat": lambda X, name: savemat(name, {"X": X.to_numpy()}),
    "x.txt": lambda X, name: np.savetxt(name, X.to_numpy()),
    "x.dta": lambda X, name: X.to_stata(name, write_index=False),
    "x.feather": pd.DataFrame.to_feather,
    "x.json": lambda X, name: X.to_json(name, orient="records", lines=True),
    "x.csv.xz": pd.DataFrame.to_csv,
    "x.zip": zipped,
    "named_index.parquet": lambda X, name: X.set_index(X.index.rename("id") * 3.5).to_parquet(name),
    "levels.csv": lambda X, name: pd.concat({"Close": X}, axis=1).rename_axis("t").to_csv(name),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_sample_covariance(name, data):
    WRITERS[name](data[VARIABLES], name)
    model = fitted(f"covariance {name} --tol 1e-12")
    np.testing.assert_allclose(model.covariance_[0], data[VARIABLES].cov(ddof=0), rtol=1e-5)


@pytest.mark.parametrize(
    ("label", "spelling", "flags"),
    [
        (None, "%Y-%m-%d", ""),
        ("Date", "%m/%d/%Y", "--exclude Date"),
        ("Date", "%Y%m%d", "--columns a,b,c"),
        ("Date", "%d.%m.%Y", ""),
    ],
)
def test_the_newest_row_may_come_first(label, spelling, flags, dated):
    expected = stratgm.StratifiedGranger(alpha=0.1).fit(dated)
    dated[::-1].to_csv("new.csv", index_label=label, date_format=spelling)
    model = fitted(f"granger new.csv --alpha 0.1 {flags}")
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-8)
    table = predictions("m.stratgm new.csv")
    assert table.line.tolist() == list(range(2, 242))
    np.testing.assert_allclose(table.log_likelihood, expected.score_samples(dated)[::-1], atol=1e-6)


def test_each_recording_has_its_own_direction(dated, data):
    both = dated.assign(subject=np.repeat(["p", "q"], 120))
    pd.concat([both[:120], both[:119:-1]]).to_csv("new.csv")
    expected = stratgm.StratifiedGranger().fit(dated, series=both.subject)
    np.testing.assert_allclose(fitted("granger new.csv --series subject").coef_, expected.coef_)


def test_shuffled_dates_are_refused_unless_the_order_is_meant(dated):
    shuffled = dated.sample(frac=1, random_state=0)
    shuffled.to_csv("new.csv")
    assert "--time index" in refusal("fit granger new.csv")
    for flags, X in (("--time index", dated), ("--keep-order", shuffled)):
        expected = stratgm.StratifiedGranger().fit(X.to_numpy())
        np.testing.assert_allclose(fitted(f"granger new.csv {flags}").coef_, expected.coef_)


@pytest.mark.parametrize("frequency", ["M", "Q"])
def test_months_and_quarters_are_times(frequency, data):
    X = data[VARIABLES].set_axis(pd.period_range("1950-01", periods=240, freq=frequency))
    X.sample(frac=1, random_state=0).to_csv("new.csv", index_label="when")
    expected = stratgm.StratifiedGranger().fit(X.to_numpy())
    np.testing.assert_allclose(fitted("granger new.csv --time when").coef_, expected.coef_)


@pytest.mark.parametrize("flags", ["", "--time day"])
def test_each_file_is_a_recording(flags, data):
    for subject, rows in data.groupby("subject"):
        rows.to_csv(f"{subject}.csv", index=False)
    expected = stratgm.StratifiedGranger().fit(
        data[VARIABLES], strata=data.site, series=data.subject
    )
    model = fitted(f"granger 's?.csv' --columns a,b,c --by site {flags}")
    np.testing.assert_allclose(model.coef_, expected.coef_)
    table = predictions("m.stratgm s3.csv s1.csv")
    assert table.iloc[[0, 60], :2].to_numpy().tolist() == [[2, "s3"], [2, "s1"]]
    assert table.log_likelihood.isna().sum() == 2
    assert "named twice" in refusal("fit granger s1.csv ./s1.csv", 2)
    data[:60].astype({"a": object}).replace(data.a[5], "x").to_csv("s2.csv", index=False)
    assert "s2.csv, line 7" in refusal("fit granger s1.csv s2.csv --columns a,b,c")


def test_an_array_of_trials(data):
    trials = data[VARIABLES].to_numpy().reshape(4, 60, 3)
    np.save("x.npy", trials.transpose(0, 2, 1))
    assert "--transpose" in refusal("fit granger x.npy")
    expected = stratgm.StratifiedGranger().fit(data[VARIABLES], series=data.subject)
    np.testing.assert_allclose(fitted("granger x.npy --transpose").coef_, expected.coef_)


@pytest.mark.parametrize("code", [-99.99, -999, 9999])
def test_a_code_for_missing_values_is_named(code, data):
    data.loc[[3, 50, 51], "b"] = code
    data.to_csv("data.csv", index=False)
    command = "covariance data.csv --columns a,b,c --tol 1e-12"
    assert f"line 5, column 'b': {code} is far" in refusal(f"fit {command}")
    model = fitted(f"{command} --missing-code {code} --missing drop")
    expected = data[VARIABLES].drop([3, 50, 51]).cov(ddof=0)
    np.testing.assert_allclose(model.covariance_[0], expected, rtol=1e-5)
    assert result(f"score m.stratgm data.csv --missing-code {code}")["dropped_rows"] == 3
    assert result(f"fit {command} --missing-code none")["rows"] == 240


def test_a_round_number_among_its_like_is_data(data):
    rng = np.random.default_rng(0)
    data.assign(a=rng.integers(18, 100, 240), b=rng.poisson(3, 240)).to_csv("data.csv", index=False)
    assert not result("fit covariance data.csv --columns a,b")["warnings"]


def test_variables_in_rows(data):
    data[VARIABLES].T.to_csv("new.csv")
    assert "looks transposed" in refusal("fit granger new.csv")
    expected = stratgm.StratifiedGranger().fit(data[VARIABLES])
    model = fitted("granger new.csv --transpose")
    assert model.variables_ == VARIABLES
    np.testing.assert_allclose(model.coef_, expected.coef_)


def test_a_table_too_wide_for_memory_is_refused_by_its_header(data, monkeypatch):
    monkeypatch.setattr("stratgm._memory.total_memory", lambda: 1e8)
    Path("new.csv").write_text(",".join(f"v{j}" for j in range(20_000)) + '\n1,2\n3,"never read\n')
    assert "of the 20,000 columns of new.csv needs about" in refusal("fit covariance new.csv")


def test_a_long_table(dated):
    long = dated.rename_axis("date").reset_index().melt("date", var_name="name")
    long.sample(frac=1, random_state=0).to_csv("new.csv", index=False)
    assert "--pivot date,name,value" in refusal("fit granger new.csv --time date")
    model = fitted("granger new.csv --time date --pivot date,name,value")
    expected = stratgm.StratifiedGranger().fit(dated[model.variables_])
    np.testing.assert_allclose(model.coef_, expected.coef_)


def test_matrices_with_their_sample_sizes(data):
    matrices = {site: rows[VARIABLES].corr() for site, rows in data.groupby("site")}
    matrices["north"].where(np.tri(3, dtype=bool)).to_csv("one.csv", index_label="name")
    assert "correlation matrix, not one row per sample" in refusal("fit covariance one.csv")
    model = fitted("covariance one.csv --sample-size 120 --tol 1e-12")
    np.testing.assert_allclose(model.covariance_[0], matrices["north"], atol=1e-5)

    for site, matrix in matrices.items():
        matrix[::-1].to_csv(f"{site}.csv")
    flags = "--by file --sample-size south=30,north=120 --alpha 0.1"
    sizes = {"north": 120, "south": 30}
    expected = stratgm.StratifiedCovariance(alpha=0.1).fit_covariances(matrices, sizes)
    model = fitted(f"covariance north.csv south.csv {flags}")
    np.testing.assert_allclose(model.precision_, expected.precision_)


@pytest.mark.parametrize("kind", ["log", "simple"])
def test_prices_become_returns(kind, dated):
    prices = 100 * np.exp(dated.cumsum() / 100)
    returns = (np.log(prices).diff() if kind == "log" else prices.pct_change())[1:]
    regime = np.tile(np.repeat(["calm", "wild"], 20), 6)
    prices.assign(regime=regime)[::-1].to_csv("new.csv")
    model = fitted(f"covariance new.csv --by regime --returns {kind}")
    expected = stratgm.StratifiedCovariance().fit(returns, strata=regime[1:])
    np.testing.assert_allclose(model.covariance_, expected.covariance_, rtol=1e-6)
    scored = result("score m.stratgm new.csv")
    assert scored["score"] == pytest.approx(expected.score(returns, strata=regime[1:]))
    dated.to_csv("new.csv")
    assert "is not a price" in refusal(f"fit granger new.csv --returns {kind}")


def test_returns_never_cross_from_one_series_to_another(data):
    prices = np.exp(data[VARIABLES].cumsum() / 100)
    data.assign(**prices).to_csv("new.csv", index=False)
    model = fitted("granger new.csv --columns a,b,c --series subject --time day --returns log")
    later = data[data.day > 0]
    expected = stratgm.StratifiedGranger().fit(later[VARIABLES] / 100, series=later.subject)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)


def test_words_become_indicators(data):
    model = fitted("regressor data.csv --columns a,grade --target price --tol 1e-12")
    assert model.variables_ == ["a", "grade=mid", "grade=top"]
    X = np.c_[data.a, data.grade == "mid", data.grade == "top", np.ones(240)]
    coef = np.linalg.lstsq(X, data.price)[0]
    is_top = data.grade == "top"
    data[is_top].to_csv("new.csv", index=False)
    predicted = predictions("m.stratgm new.csv").predicted_price
    np.testing.assert_allclose(predicted, X[is_top] @ coef, atol=1e-4)
    data.assign(grade="odd").to_csv("new.csv", index=False)
    assert "line 2, column 'grade': the model knows low" in refusal("predict m.stratgm new.csv")
    data.assign(id=[f"p{n}" for n in range(240)]).to_csv("new.csv", index=False)
    assert "240 different words" in refusal("fit regressor new.csv --columns a,id --target price")


def test_labels_that_differ_only_in_case(data):
    data.loc[0, "site"] = "North "
    data.to_csv("data.csv", index=False)
    (warning,) = result("fit covariance data.csv --columns a --by site")["warnings"]
    assert "line 2, column 'site': the labels 'North' and 'north' differ only in case" in warning


def test_the_table_of_links_has_signs_and_lags(data):
    data.assign(c=-data.c).to_csv("data.csv", index=False)
    model = fitted("granger data.csv --columns a,b,c --by site --lags 2 --alpha 0.2 --table t.csv")
    link = pd.read_csv("t.csv").set_index(["site", "source", "target"]).loc["south", "b", "c"]
    assert (link.sign, link.weight > 0) == (-1, True)
    np.testing.assert_allclose(link[["coef_lag1", "coef_lag2"]], model.coef_[1, :, 2, 1])


REPEATED_HOUR = pd.date_range("2023-10-29 00:00Z", periods=2, freq="h").tz_convert("Europe/Paris")


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index([2**53, 2**53 + 1]),
        pd.Index([2**62, 2**62 + 1]),
        pd.Index([2**64 - 2, 2**64 - 1], dtype="uint64"),
        pd.Index([True, False]),
        pd.to_datetime(["2024-01-01", "2024-01-02"]),
        pd.to_datetime(["2024-01-01", "2024-01-02"]).tz_localize("Asia/Tokyo"),
        REPEATED_HOUR,
    ],
    ids=["2**53", "2**62", "2**64", "truth", "days", "days in a zone", "repeated hour"],
)
def test_labels_stay_apart_in_every_format(labels, data):
    frame = data[VARIABLES].assign(k=labels.take(np.repeat([0, 1], [100, 140])))
    expected = stratgm.StratifiedCovariance().fit(frame[VARIABLES], strata=frame.index >= 100)
    frame.to_csv("x.csv", index=False)
    frame.to_parquet("x.parquet")
    frame.to_parquet("parts", partition_cols=["k"])
    for name, other in (("x.csv", "x.parquet"), ("x.parquet", "parts"), ("parts", "x.csv")):
        model = fitted(f"covariance {name} --by k")
        assert sorted(model.counts_) == [100, 140]
        scores = predictions(f"m.stratgm {other}").log_likelihood
        score = expected.score(frame[VARIABLES], strata=frame.index >= 100)
        assert scores.mean() == pytest.approx(score, rel=1e-5)
