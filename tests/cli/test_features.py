"""The flags of the models' options give what the options give in Python, in every command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import VARIABLES, predictions, refusal, result

import stratgm


def fitted(command):
    result(f"fit {command} -o m.stratgm --table t.csv")
    return stratgm.load("m.stratgm")


def page():
    assert not result("report m.stratgm -o page.html")["warnings"]
    return Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "table",
    [
        "Source,Target,Weight\nB,c,inf\na,b,0\n",
        "name;c;a;b\nb;1;0;1\na;1;1;1\nc;1;1;Inf\n",
    ],
)
def test_link_weights_from_a_list_or_a_matrix(table, data):
    Path("w.csv").write_text(table)
    model = fitted("granger data.csv --columns a,b,c --alpha 0.3 --link-weights w.csv")
    weights = np.array([[1, 1, 1], [0, 1, 1], [1, np.inf, 1]])
    expected = stratgm.StratifiedGranger(alpha=0.3, link_weights=weights).fit(data[VARIABLES])
    np.testing.assert_allclose(model.coef_, expected.coef_)
    assert model.network().has_edge("a", "b")
    assert not model.network().has_edge("b", "c")


def test_an_undirected_link_is_listed_once(data):
    command = "covariance data.csv --columns a,b,c --alpha 0.9 --link-weights"
    Path("w.csv").write_text("source,target,weight\nb,a,0\n")
    assert list(fitted(f"{command} w.csv").network().edges) == [("a", "b")]
    assert fitted(f"{command} adaptive").link_weights == "adaptive"
    for row, reason in (("a,b,2", "line 3: this link"), ("a,d,1", "'d'"), ("a,c,-1", "line 3")):
        Path("w.csv").write_text(f"source,target,weight\nb,a,0\n{row}\n")
        assert reason in refusal(f"fit {command} w.csv")


@pytest.mark.parametrize("name", ["covariance", "granger"])
def test_blocks_are_the_nodes(name, data):
    Path("b.csv").write_text("region,channel\nfront,A\nfront,b\nback,c\n")
    command = f"{name} data.csv --columns a,b,c,price --alpha 0.05 --zero back,price --blocks"
    for blocks in ("b.csv", "'front=a,b; back=c'"):
        model = fitted(f"{command} {blocks}")
        assert model.blocks_ == ["front", "front", "back", "price"]
        assert not model.network().has_edge("back", "price")
    assert set(pd.read_csv("t.csv").source) <= {"front", "back", "price"}
    assert "<td>front " in page()
    assert len(predictions("m.stratgm data.csv")) == 240
    assert "'a' in 'x' and 'y'" in refusal(f"fit {command} 'x=a,b;y=a'")


def test_binary_items_may_be_words(data):
    items = data[VARIABLES] > 0
    written = items.assign(a=items.a.map({True: "Yes", False: "no"}), b=items.b * 1, site=data.site)
    written.to_csv("data.csv", index=False)
    expected = stratgm.StratifiedIsing(alpha=0.02).fit(items, strata=data.site)
    model = fitted("ising data.csv --by site --alpha 0.02")
    np.testing.assert_allclose(model.interaction_, expected.interaction_)
    table = predictions("m.stratgm data.csv").filter(like="probability")
    np.testing.assert_allclose(table, expected.conditional_probability(items, strata=data.site))
    assert "<td>a – b" in page()
    assert "'north' is not 0 or 1" in refusal("fit ising data.csv")


def test_a_report_shows_every_label_of_a_small_factor(data):
    data.assign(age=np.arange(240) % 30).to_csv("data.csv", index=False)
    fitted("distribution data.csv --columns a --graph 'path(age) * site'")
    assert (page().count(", north</th>"), page().count(", south</th>")) == (3, 3)


def test_a_path_models_tables_are_those_of_python(data):
    fit = "fit sem data.csv --columns a,b,c,price --by site --paths 'b ~ a; price ~ b + c'"
    flags = "--estimates p.csv --effects e.csv --confidence 0.9 --differ 'b ~ a'"
    facts = result(f"{fit} {flags} --invariance i.csv --correlated-exogenous -o m.stratgm")
    model = stratgm.load("m.stratgm")
    summary = model.summary(differ="b ~ a", correlated_exogenous=True)
    assert facts["chi_square"] == pytest.approx(summary.chi_square)
    tables = {"p": summary.parameters, "e": summary.effects(0.9), "i": model.invariance_table()}
    for name, table in tables.items():
        expected = table.rename(columns={"vertex": "site"})
        pd.testing.assert_frame_equal(pd.read_csv(f"{name}.csv"), expected, check_dtype=False)

    again = result("report m.stratgm --estimates p.csv --equal all")
    assert again["degrees_of_freedom"] == model.summary(equal=True).degrees_of_freedom
    assert "is for the refit" in refusal(f"{fit} --equal all", 2)
    assert "needs --effects" in refusal(f"{fit} --estimates p.csv --confidence 0.9", 2)
    result("fit covariance data.csv --columns a,b -o m.stratgm")
    assert "is for a sem model" in refusal("report m.stratgm --effects e.csv", 2)


def test_padded_codes_in_text_are_one_label_with_a_note(data):
    data.assign(site=np.repeat(["01", "1", "2"], 80)).to_csv("data.csv", index=False)
    facts = result("fit covariance data.csv --columns a,b --by site")
    assert facts["vertices"] == 2
    assert "01 and 1 are one label" in facts["notes"][0]
