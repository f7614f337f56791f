"""``stratgm report`` writes one page that needs nothing else, and runs nothing."""

import base64
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import FITS, fit, refusal, result

import stratgm
from stratgm import graphs

TAGS = "html head meta title style body h1 h2 p table thead tbody tr th td div figure figcaption"


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.images, self.texts = [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        assert tag in [*TAGS.split(), "footer", "img"]
        assert not [name for name, _ in attributes if name == "href" or name.startswith("on")]
        if tag == "img":
            kind, image = dict(attributes)["src"].split(",")
            assert kind == "data:image/png;base64"
            assert base64.b64decode(image).startswith(b"\x89PNG")
            self.images.append(dict(attributes)["alt"])

    def handle_data(self, text):
        self.texts.append(text)


def page(model, flags=""):
    assert not result(f"report {model}.stratgm -o page.html {flags}")["warnings"]
    return Parsed("page.html")


@pytest.mark.parametrize("name", FITS)
def test_every_model_has_a_page(name, data):
    fit(name)
    parsed = page(name)
    assert parsed.images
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
    texts = page("forecaster").texts
    assert sum(int(texts[texts.index(f"{i}, {j}") + 1]) for i in (0, 1) for j in (0, 1)) == 240 - 20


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
