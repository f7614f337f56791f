"""``stratgm report`` writes one page that needs nothing else. test_browser.py drives it."""

import base64
import re
import sys
from html.parser import HTMLParser
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import FITS, fit, refusal, result
from signed_networks import two_classes
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_predict

import stratgm
from stratgm import graphs
from stratgm.cli._origin import recalled

TAGS = "html head meta title style body h1 h2 p table thead tbody tr th td div figure figcaption"
CONTROLS = "label select input script noscript"


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.images, self.texts, self.findings, self.warnings = [], [], [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        assert tag in [*TAGS.split(), *CONTROLS.split(), "footer", "img"]
        assert not [name for name, _ in attributes if name == "href" or name.startswith("on")]
        lists = {"finding": self.findings, "warning": self.warnings}
        self.next_goes_to = lists.get(dict(attributes).get("class"), [])
        if tag == "img":
            kind, image = dict(attributes)["src"].split(",")
            assert kind == "data:image/png;base64"
            assert base64.b64decode(image).startswith(b"\x89PNG")
            self.images.append(dict(attributes)["alt"])

    def handle_data(self, text):
        self.texts.append(text)
        if text.strip():
            self.next_goes_to.append(text)


def page(model, flags=""):
    assert not result(f"report {model}.stratgm -o page.html {flags}")["warnings"]
    return Parsed("page.html")


@pytest.mark.parametrize("name", FITS)
def test_every_model_has_a_page(name, data):
    fit(name)
    parsed = page(name)
    assert parsed.images
    assert [text for text in parsed.texts if text.strip()][3] == parsed.findings[0]
    assert {name, "data.csv", "a, b, c"} <= set(parsed.texts)


def test_labels_stay_text(data):
    names = {"a": "<script>x</script>", "b": r"$\oops$", "c": '"><img src=x>'}
    data = data[[*names, "site"]].rename(columns=names).replace({"north": "<b>", "south": "=1+1"})
    data.to_csv("data.csv", index=False)
    result("fit covariance data.csv --by site --search alpha=0.01,0.1 --folds 2 -o m.stratgm")
    texts = page("m", "--title '</title><i>' --table links.csv").texts
    assert {*names.values(), "<b>", "=1+1", "</title><i>", "Tuning"} <= set(texts)
    assert set(pd.read_csv("links.csv").site) == {"<b>", "'=1+1"}


def test_one_vertex_shows_its_numbers(data):
    stratgm.save(stratgm.StratifiedRegressor().fit(data[["a"]].to_numpy(), data.b), "m.stratgm")
    texts = page("m").texts
    assert f"{np.polyfit(data.a, data.b, 1)[0]:.4g}" in texts
    assert "The graph" not in texts


def test_a_forecasters_regimes_share_out_its_rows(data):
    fit("forecaster")
    texts = page("forecaster", "--no-data").texts
    counts = [int(b) for a, b in pairwise(texts) if re.fullmatch(r"size .* to .*, direction .*", a)]
    assert (len(counts), sum(counts)) == (4, 240 - 20)


def test_a_large_graph_makes_a_small_page(data):
    rng = np.random.default_rng(0)
    graph = graphs.product(x=graphs.path(25), y=graphs.path(50), z=graphs.path(2))
    strata = rng.integers([25, 50, 2], size=(240, 3))
    model = stratgm.StratifiedCovariance(graph, strength=100).fit(data[["a", "b"]], strata=strata)
    stratgm.save(model, "m.stratgm")
    parsed = page("m", "--vertex 3,4,1")
    assert f"{model.at((3, 4, 1)).partial_correlation[0, 1]:.4g}" in parsed.texts
    assert "The samples at each vertex. Averaged over z." in parsed.images
    assert Path("page.html").stat().st_size < 2**20
    assert "not in the graph" in refusal("report m.stratgm -o page.html --vertex 3,4")


def test_without_matplotlib_only_the_table_is_written(data, monkeypatch):
    fit("covariance")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "'plot' extra" in refusal("report covariance.stratgm -o page.html")
    assert not Path("page.html").exists()
    result("report covariance.stratgm --table links.csv")
    assert list(pd.read_csv("links.csv")) == ["site", "source", "target", "weight"]


def test_a_discovery_opens_with_what_is_common_and_what_differs(data):
    two_classes().to_csv("data.csv", index=False)
    result("fit granger data.csv --by group --discover -o m.stratgm")
    common, differs = page("m").findings
    assert "1 to 2 links among 4 variables at a false discovery rate of 5%" in common
    assert (
        "1 is common to all. The strongest of these, by mean standardised size, is a → b" in common
    )
    assert "is a → b (0.5" in common
    assert "differ in 1 link, most clearly in a → c (lag 1)" in differs


def test_a_penalised_fit_does_not_pass_for_a_finding(data):
    fit("granger")
    assert "no control of errors" in page("granger").findings[-1]


def test_held_out_results_are_those_of_scikit_learn(data):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=300), "site": rng.integers(5, size=300)})
    frame["y"] = frame.x * frame.site + rng.normal(size=300)
    frame.to_csv("data.csv", index=False, sep="|")
    Path("models").mkdir()
    result("fit regressor data.csv --delimiter '|' --target y --by site -o models/m.stratgm")
    texts = page("models/m").texts
    sites = pd.get_dummies(frame.site).to_numpy(float)
    designs = {
        "one pooled model": frame[["x"]],
        "separate models": np.c_[sites, sites * frame[["x"]].to_numpy()],
    }
    for name, X in designs.items():
        folds = KFold(5, shuffle=True, random_state=0)
        expected = r2_score(frame.y, cross_val_predict(LinearRegression(), X, frame.y, cv=folds))
        assert float(texts[texts.index(name) + 1]) == pytest.approx(expected, abs=1e-3)

    for change in ({"y": -frame.y}, {"site": 4 - frame.site}, {"x": -frame.x}):
        frame.assign(**change).to_csv("data.csv", index=False, sep="|")
        assert "has changed" in result("report models/m.stratgm -o page.html")["notes"][0]
    assert "--data" in Parsed("page.html").findings[0]
    assert "On held-out rows" in page("models/m", "--data data.csv").findings[0]


def test_a_file_cannot_send_its_reader_to_another_place(tmp_path):
    notes = {"origin": {"paths": ["//host/share/rows.csv"], "reading": {"output": "x"}}}
    assert recalled(notes, "m.stratgm")[:2] == ([], {})


def test_a_forecasters_page_has_its_date_history_and_rivals(data):
    rng = np.random.default_rng(0)
    dates = pd.bdate_range("2020-01-01", periods=400, name="date")
    pd.DataFrame(rng.standard_t(5, size=(400, 2)), dates, ["a", "b"]).to_csv("data.csv")
    result("fit forecaster data.csv --time date -o m.stratgm")
    parsed, frame = page("m"), pd.read_csv("data.csv", index_col=0, parse_dates=True)
    assert f"after {dates[-1].date()}" in parsed.findings[0]
    assert "Each variable's forecast volatility." in parsed.images
    for name, loss in stratgm.walk_forward(frame, start=0.7, refit_every=None).summary.loss.items():
        assert f"{loss:.4g}" in [b for a, b in pairwise(parsed.texts) if a == name]


@pytest.mark.parametrize("way", ["python", "command"])
def test_the_warnings_of_a_fit_are_saved_and_shown(way, data):
    prices = 100 * np.exp(0.01 * np.random.default_rng(0).normal(size=(300, 2)).cumsum(axis=0))
    if way == "python":
        with pytest.warns(UserWarning, match="prices"):
            stratgm.save(stratgm.CovarianceForecaster().fit(prices), "m.stratgm")
    else:
        pd.DataFrame(prices, columns=["a", "b"]).to_csv("data.csv", index=False)
        result("fit forecaster data.csv -o m.stratgm")
    assert "prices" in stratgm.load("m.stratgm").warnings_[0]
    assert "--returns log" in page("m", "--no-data").warnings[0]


STORED = Path(__file__).parents[1] / "storage" / "data"


@pytest.mark.parametrize("path", sorted(STORED.glob("*/forecaster*.stratgm")), ids=lambda p: p.stem)
def test_every_stored_forecaster_has_a_page(path, data):
    stratgm.save(model := stratgm.load(path), "m.stratgm")
    weights = model.active_ / model.active_.sum()
    volatility = np.sqrt(weights @ model.covariance_ @ weights)
    assert f"a volatility of {volatility:.3g}," in page("m").findings[0]


def test_a_page_names_the_columns_that_are_no_longer_observed(data):
    model = stratgm.CovarianceForecaster().fit(data[["a", "b"]])
    stratgm.save(model.update(data[["a", "b"]][5:35].assign(b=np.nan)), "m.stratgm")
    assert "no recent values of 'b'" in page("m").warnings[-1]
    stratgm.save(model.update(data[["a", "b"]][:30] * np.nan), "m.stratgm")
    assert "no forecast to show" in page("m").findings[0]


def test_a_common_link_of_opposite_signs_is_not_passed_off_as_the_same(data):
    X, sign = np.random.default_rng(0).normal(size=(400, 2)), np.repeat([-1, 1], 200)
    X[:, 1] += sign * X[:, 0]
    stratgm.save(stratgm.StratifiedCovariance(strength=0.01).fit(X, strata=sign), "m.stratgm")
    assert "1 is common to all, though 1 not with the same sign." in page("m").findings[0]
