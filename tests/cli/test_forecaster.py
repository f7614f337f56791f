"""The forecaster's own flags: gaps, groups of assets, horizons and portfolios."""

from pathlib import Path

import numpy as np
import pytest
from commands import VARIABLES, fit, predictions, refusal, result
from numpy.testing import assert_allclose

import stratgm


@pytest.fixture
def ragged(data):
    table = data[VARIABLES].copy()
    table.loc[:59, "c"] = table.loc[100:103, "a"] = table.loc[150] = np.nan
    table.assign(day=range(len(table))).to_csv("data.csv", index=False)
    return table


def test_blanks_are_not_observed(ragged):
    assert fit("forecaster")["dropped_rows"] == 0
    model = stratgm.CovarianceForecaster(bins=2, warmup=20).fit(ragged)
    assert_allclose(stratgm.load("forecaster.stratgm").covariance_, model.covariance_)
    scored = result("score forecaster.stratgm data.csv --restart")
    assert scored["score"] == pytest.approx(model.score(ragged, restart=True))
    assert "column 'c'" in refusal("fit forecaster data.csv --columns a,b,c --base ewma")


@pytest.mark.parametrize("groups", ["'first=A,b'", "groups.csv"])
def test_groups_of_assets(groups, data):
    Path("groups.csv").write_text("ticker,sector\na,first\nB,first\nzz,other\n")
    fit("forecaster", f"--assets {groups} --asset-strength 0.1")
    model = stratgm.load("forecaster.stratgm")
    assert (model.assets, model.asset_strength) == ({"a": "first", "b": "first", "c": None}, 0.1)


def test_horizons_and_portfolios(ragged):
    fit("forecaster")
    model, command = stratgm.load("forecaster.stratgm"), "forecaster.stratgm data.csv --restart"
    weekly = model.predict(ragged, restart=True, horizon=5)[:, *np.triu_indices(3)]
    assert_allclose(predictions(f"{command} --horizon 5").covariance, weekly.ravel())
    assert_allclose(predictions(f"{command} --steps 5").covariance, weekly[-1])

    last = predictions(f"{command} --steps 5 --portfolio C=2,a=-1 --confidence 0.95")
    expected = model.risk([-1, 0, 2], confidence=0.95, horizon=5)
    assert last.expected_shortfall.item() == pytest.approx(expected.expected_shortfall)
    equal = predictions(f"{command} --portfolio equal").volatility
    daily = model.predict(ragged, restart=True)
    assert equal[30] == pytest.approx(np.sqrt(daily[30, :2, :2].mean()))
    assert equal[150] == pytest.approx(np.sqrt(daily[150].mean()))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--steps 2 --horizon 3", "either --horizon"),
        ("--confidence 0.9", "needs --portfolio"),
        ("--portfolio age=1", "age is not a variable"),
        ("--portfolio 0.5", "neither equal nor"),
    ],
)
def test_bad_flags(flags, message, data):
    fit("forecaster")
    assert message in refusal(f"predict forecaster.stratgm data.csv {flags}", 2)
