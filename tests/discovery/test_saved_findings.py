"""The first file of findings still opens and answers as it did. It is never written again."""

from pathlib import Path

import pandas as pd
import pytest

import stratgm

DATA = Path(__file__).parent / "data"
QUESTIONS = {
    "links": lambda found: found.link_table(by_lag=True, all_links=True),
    "common": lambda found: found.common_table(),
    "particular": lambda found: found.particular_table(),
    "differences": lambda found: found.difference_table("ill", "well"),
    "refit": lambda found: found.best_estimator_.link_table(),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_the_tables_are_unchanged(name):
    found, expected = stratgm.load(DATA / "findings.stratgm"), pd.read_csv(DATA / f"{name}.csv")
    table = QUESTIONS[name](found)[list(expected)]
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-7, atol=1e-12)
    assert (found.lags_, found.notes_, found.fdr, len(table) > 0) == (2, [], 0.1, True)
