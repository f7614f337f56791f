"""``--discover`` gives what `NetworkDiscovery` does."""

import known_networks as known
import numpy as np
import pandas as pd
import pytest
from commands import refusal, result

import stratgm


@pytest.fixture
def frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = known.granger(0, known.classes(2, 3, 1), n=4, subjects=6, rows=100, sizes=(0.3, 0.4))
    case.X[:, 0] += 0.5 * case.X[:, 1]  # a link within rows too
    frame = pd.DataFrame(case.X.round(6), columns=list("abcd"))
    frame["group"], frame["who"] = np.array(["ill", "well"])[case.strata], case.more["subject"]
    frame.to_csv("data.csv", index=False)
    return frame


@pytest.mark.filterwarnings("ignore::stratgm.AssumptionWarning")
@pytest.mark.parametrize("name", ["Granger", "Covariance", "AR", "Spectral"])
def test_the_tables_are_the_librarys(frame, name):
    flags = "--by group --subject who --discover --fdr 0.1 --table t.csv --differences d.csv"
    facts = result(f"fit {name.lower()} data.csv {flags} -o m.stratgm")
    estimator = getattr(stratgm, f"Stratified{name}")(by="group")
    found = stratgm.NetworkDiscovery(estimator, fdr=0.1).fit(frame, subject="who")

    expected = found.link_table().rename(columns={"vertex": "group"})
    assert (facts["fdr"], facts["variables"], len(expected) > 0) == (0.1, list("abcd"), True)
    pd.testing.assert_frame_equal(pd.read_csv("t.csv"), expected, check_dtype=False, atol=1e-6)
    differences = found.difference_table("ill", "well")
    assert list(pd.read_csv("d.csv")["kind"]) == list(differences["kind"])
    assert stratgm.load("m.stratgm").compare("ill", "well") == found.compare("ill", "well")
    assert result("score m.stratgm data.csv")["rows"] == len(frame)


def test_the_flag_alone_will_do_and_warnings_name_flags(frame):
    facts = result("fit covariance data.csv --columns a,b,c,d --discover")
    assert any("Pass --subject if" in text for text in facts["warnings"])
    assert (
        result("fit granger data.csv --by group --subject who --discover --choose-lags")["lags"]
        == 1
    )


def test_hidden_factors_are_refused(frame):
    command = "fit covariance data.csv --columns a,b,c,d --discover --latent 0.3 --alpha 0.1"
    assert "--discover does not go with --latent" in refusal(command, 2)


def test_binary_items(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = known.ising(0, known.classes(1, 3, 0), n=4, rows=1500)
    pd.DataFrame(case.X, columns=list("abcd")).to_csv("items.csv", index=False)
    assert result("fit ising items.csv --discover")["links_per_vertex"] == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--subject who", "--subject needs --discover"),
        ("--discover --alpha 0", "drop --alpha"),
        ("--discover --tune", "drop --tune"),
        ("--discover --fdr 5", "between 0 and 1"),
        ("--discover --lags 2 --choose-lags", "either --lags or --choose-lags"),
        ("--discover --differences d.csv", "needs --by or --graph"),
    ],
)
def test_flags_that_do_not_go_together(frame, flags, message):
    assert message in refusal(f"fit granger data.csv {flags}", 2)
