"""Tables without --time whose newest row comes first."""

import numpy as np
import pandas as pd
import pytest
from commands import result

ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "b"])
HOURS = pd.date_range("2020-01-01", periods=60, freq="10min")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("clock", [HOURS.time, HOURS - HOURS[0]])
def test_a_clock_that_falls_gets_a_warning(clock):
    ROWS.assign(t=clock).to_csv("up.csv", index=False)
    ROWS.assign(t=clock)[::-1].to_csv("down.csv", index=False)
    assert not result("fit granger up.csv --exclude t")["warnings"]
    assert "in 't' fall" in result("fit granger down.csv --exclude t")["warnings"][0]
    assert not result("fit granger down.csv --exclude t --keep-order")["warnings"]


def test_forward_folds_of_independent_rows_follow_their_dates():
    def search(rows):
        rows.to_csv("rows.csv")
        flags = "--search alpha=0.01,0.1 --split forward --search-table scores.csv"
        said = result(f"fit covariance rows.csv {flags}")["warnings"]
        return pd.read_csv("scores.csv").score.tolist(), " ".join(said)

    dated = ROWS.set_axis(HOURS)
    assert search(dated[::-1])[0] == pytest.approx(search(dated)[0])
    assert "later than those held out" in search(dated.sample(frac=1, random_state=0))[1]
