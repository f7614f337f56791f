import datetime
import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from table_files import read_table

from stratgm import graphs
from stratgm.cli._graph._expression import GraphExpression, Recipe
from stratgm.cli._graph._syntax import parse, quoted


@pytest.fixture
def select(tmp_path):
    def select(user, columns):
        pd.DataFrame(columns).to_csv(tmp_path / "data.csv", index=False)
        return read_table(tmp_path / "data.csv", columns=[], labels=user.labels, dates=user.dates)

    return select


@pytest.fixture
def fit(select):
    def fit(text, **columns):
        expression = GraphExpression(text)
        return expression.fit(select(expression, columns))

    return fit


def saved(recipe):
    return Recipe.from_json(json.loads(json.dumps(recipe.to_json(), allow_nan=False)))


def days(*numbers, month=1):
    return [datetime.date(2024, month, number) for number in numbers]


MONTHS = list(graphs.load("months").labels)


@pytest.mark.parametrize(
    ("text", "values", "graph", "strata"),
    [
        ("path(x)", [43.0, 40.0], graphs.path([40, 41, 42, 43]), [43, 40]),
        ("path(x, -1..2)", [0], graphs.path([-1, 0, 1, 2]), [0]),
        ("path(x)", [2, 0.5] * 2, graphs.path([0.5, 2]), [2, 0.5] * 2),
        ("path(x, [S, M, 'X L'])", ["X L", "S"], graphs.path(["S", "M", "X L"]), ["X L", "S"]),
        ("path(x, [10, 1, 5])", [5], graphs.path([10, 1, 5]), [5]),
        ("path(x)", ["w10", "w2", "w1"], graphs.path(["w1", "w2", "w10"]), ["w10", "w2", "w1"]),
        ("path(x)", days(4, 2), graphs.path(days(2, 3, 4)), days(4, 2)),
        ("cycle(x)", ["dec", "Sept."], graphs.cycle(MONTHS), ["December", "September"]),
        ("cycle(x)", ["Fri", "MONDAY"], graphs.load("weekdays"), ["Friday", "Monday"]),
        ("x", ["m", "f"], graphs.complete(["f", "m"]), ["m", "f"]),
        ("complete(x)", [True, False], graphs.complete([False, True]), [True, False]),
        ("star(x, b)", ["a", "b", "c"], graphs.star(["b", "a", "c"]), ["a", "b", "c"]),
        ("star(x, all)", [1, 2], graphs.star(["all", 1, 2]), [1, 2]),
        ("bins(x, 2)", [1, 2, 3, 100], graphs.path(2), [0, 0, 1, 1]),
        ("uniform_bins(x, 2)", [1, 2, 3, 100], graphs.path(2), [0, 0, 0, 1]),
        ("bins(x, [0, 18, 65, 99])", [17.5, 18, 120], graphs.path(3), [0, 1, 2]),
        ("bins(x, [2024-01-01, 2024-01-09, 2024-02-01])", days(8, 9), graphs.path(2), [0, 1]),
        ("weekday(x)", days(1, 7), graphs.cycle(7), [0, 6]),
        ("months(x)", [12, 1], graphs.cycle(MONTHS), ["December", "January"]),
        ("us_states(x)", ["ak", "HI", "New York"], graphs.load("us_states"), ["AK", "HI", "NY"]),
        ("eeg_10_20(x)", ["T3", "FP1"], graphs.load("eeg_10_20"), ["T7", "Fp1"]),
    ],
)
def test_one_factor(fit, select, text, values, graph, strata):
    fitted = fit(text, x=values)
    assert fitted.graph == graph
    assert fitted.graph.indices(fitted.strata).tolist() == graph.indices(strata).tolist()
    recipe = saved(fitted.recipe)
    assert_frame_equal(recipe.apply(select(recipe, {"x": values})), fitted.strata)


def test_monthly_dates_step_by_month(fit):
    graph = fit("path(x)", x=days(1) + days(1, month=4)).graph
    assert [label.month for label in graph.labels] == [1, 2, 3, 4]


def test_year_ends_step_by_year(fit):
    graph = fit("path(x)", x=["2020-12-31", "2023-12-31"]).graph
    assert [label.year for label in graph.labels] == [2020, 2021, 2022, 2023]


def test_factor_names(fit):
    fitted = fit("month(d) * weekday(d) * size=path(Body Mass)", d=days(1), **{"Body Mass": [3]})
    assert list(fitted.graph.factors) == list(fitted.strata) == ["d_month", "d_weekday", "size"]


def test_an_edge_list_is_not_needed_again(fit, select, tmp_path):
    (tmp_path / "e.csv").write_text("source,target,weight\n1,2,3\n2,X,1\n")
    fitted = fit(f"edges(x, {quoted(str(tmp_path / 'e.csv'))})", x=["X", "1"])
    assert fitted.graph == graphs.path(["1", "2", "X"], weight=[3, 1])
    (tmp_path / "e.csv").unlink()
    recipe = saved(fitted.recipe)
    assert recipe.apply(select(recipe, {"x": [2.0, 1.0]}))["x"].tolist() == ["2", "1"]


def test_later_tables(fit, select):
    recipe = saved(fit("path(a) * bins(b, 2)", a=[20, 30], b=[0.0, 1.0]).recipe)
    later = select(recipe, {"a": [25, 25, 20], "b": [0.6, 70.0, -9.0]})
    assert recipe.apply(later).values.tolist() == [[25, 1], [25, 1], [20, 0]]
    with pytest.raises(ValueError, match="line 3, column 'a': 31 is not a vertex"):
        recipe.apply(select(recipe, {"a": [25, 31], "b": [0, 0]}))
    with pytest.raises(ValueError, match="bins are for numbers"):
        recipe.apply(select(recipe, {"a": [25], "b": days(1)}))
    with pytest.raises(ValueError, match="damaged"):
        Recipe.from_json({"factors": [{"kind": "other"}]})


def test_the_clock_of_the_fit_is_kept(tmp_path, select):
    (tmp_path / "a.csv").write_text("t\n2024-07-01T12:00Z\n")
    table = read_table(tmp_path / "a.csv", timezone="Europe/Paris")
    recipe = saved(GraphExpression("hour(t)").fit(table).recipe)
    assert recipe.apply(read_table(tmp_path / "a.csv"))["t_hour"].tolist() == [14]
    with pytest.raises(ValueError, match="Europe/Paris"):
        recipe.apply(select(recipe, {"t": ["2024-07-01 12:00"]}))


def test_decisions_are_noted(fit):
    assert "joins 11 to 3" in fit("cycle(x)", x=[3, 11]).notes[0]
    assert "of the 4 asked for" in fit("bins(x, 4)", x=[0, 0, 0, 0, 0, 1]).notes[0]
    assert "centre has no data" in fit("star(x, contrl)", x=["control", "case"]).notes[0]


@pytest.mark.parametrize(
    ("text", "position", "message"),
    [
        ("", 0, "expected a factor"),
        ("path(age", 8, r"expected '\)'"),
        ("path(age) cycle(m)", 10, r"expected '\*'"),
        ("path(age) * ", 12, "expected a factor"),
        ("a * pth(age)", 4, "Did you mean path"),
        ("path('age)", 5, "quote is not closed"),
        ("path(age, 9..0)", 10, r"write 0\.\.9"),
        ("path(age, 50)", 10, "takes a range"),
        ("bins(age)", 8, "number of bins"),
        ("bins(age, 2.5)", 10, "number of bins"),
        ("weekday(d, 7)", 11, "only a column"),
        ("path(a) * bins(a, 2)", 15, "two factors are called 'a'"),
        ("sites.csv", 0, r"edges\(COLUMN"),
    ],
)
def test_syntax_errors_point_at_the_place(text, position, message):
    with pytest.raises(ValueError, match=message) as caught:
        GraphExpression(text)
    first, shown, caret = str(caught.value).split("\n")
    assert f"character {position + 1}:" in first
    assert (shown, caret) == ("  " + text, " " * (position + 2) + "^")


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        ("path(x)", np.arange(99) / 7, r"line 3.*probably continuous.*bins\(x, 10\)"),
        ("x", np.arange(99) / 7, "probably continuous"),
        ("x", np.arange(99), "identifier"),
        ("x", np.arange(6000) // 2, "4,498,500 edges"),
        ("path(x)", [30, 9999, 31], "line 3, column 'x': 9999 stretches the range"),
        ("path(x, 0..99999999999)", [1], "100,000,000,000 vertices"),
        ("path(x, 0..9999) * y=path(x, 0..9999)", [1], "100,000,000 vertices"),
        ("path(x)", ["low", "mid", "high"], r"order.*not known.*path\(x, \[high, low, mid\]\)"),
        ("path(x)", [1, 2, "old", 3], "line 4, column 'x': 'old' is a word among numbers"),
        ("path(x, 0..2)", [1, 3], "line 3, column 'x': 3 is not a vertex"),
        ("path(x, [1, 2, 1.0])", [1], "has 1 twice"),
        ("bins(x, 2)", [1.5, "high", 2], "line 3, column 'x': 'high' cannot be binned"),
        ("bins(x, 9)", [1, 2], "more than the 2 rows"),
        ("bins(x, [3, 1])", [1, 2], "increasing"),
        ("hour(x)", days(1), "without a time of day"),
        ("months(x)", days(1), r"write month\(x\)"),
        ("weekdays(x)", [1], r"0\.\.6"),
        ("us_states(x)", ["NY", "PR"], "line 3, column 'x': 'PR' is not a vertex"),
        ("edges(x, ../absent.csv)", [1], "character 10: cannot read '../absent.csv'"),
    ],
)
def test_refusals(fit, text, values, message):
    with pytest.raises(ValueError, match=message):
        fit(text, x=values)


def random_factor(rng, size):
    """Return a template, a column, and the graph and labels that NetworkX and pandas expect."""
    match rng.integers(5):
        case 0:
            values = rng.integers(-3, 6, size)
            return "path({})", values, nx.path_graph(range(values.min(), values.max() + 1)), values
        case 1:
            values = rng.integers(1, 6, size)
            return "cycle( {} , 1 .. 5 )", values * 1.0, nx.cycle_graph(range(1, 6)), values
        case 2:
            values = rng.choice(["a", "b c", "é"], size)
            return "complete({})", values, nx.complete_graph(set(values)), values
        case 3:
            values = rng.normal(size=size)
            return "bins({},3)", values, nx.path_graph(3), pd.qcut(values, 3, labels=False)
    dates = [datetime.date.fromordinal(day) for day in rng.integers(730_000, 740_000, size)]
    return "weekday({})", dates, nx.cycle_graph(7), [date.weekday() for date in dates]


@pytest.mark.parametrize("seed", range(40))
def test_random_products_match_networkx_and_survive_json(fit, select, seed):
    rng = np.random.default_rng(seed)
    names = rng.permutation(["age", "5_day", "mass (kg)", 'a"b', "x*y", "größe"])[:2].tolist()
    templates, values, parts, labels = zip(*(random_factor(rng, 30) for _ in names), strict=True)
    text = " * ".join(map(str.format, templates, map(quoted, names)))
    columns = dict(zip(names, values, strict=True))
    fitted = fit(text, **columns)

    expected, found = nx.cartesian_product(*parts), fitted.graph.to_networkx()
    assert set(found) == set(expected)
    assert set(map(frozenset, found.edges)) == set(map(frozenset, expected.edges))
    rows = [fitted.graph.labels[k] for k in fitted.graph.indices(fitted.strata)]
    assert rows == list(zip(*labels, strict=True))

    recipe, subset = saved(fitted.recipe), rng.permutation(30)[:4]
    later = recipe.apply(select(recipe, pd.DataFrame(columns).iloc[subset]))
    assert_frame_equal(later, fitted.strata.iloc[subset].reset_index(drop=True))


def test_any_name_can_be_quoted():
    rng = np.random.default_rng(0)
    for _ in range(300):
        name = "".join(rng.choice(list("a1 ()[],*='\".é"), rng.integers(1, 8)))
        assert parse(f"path({quoted(name)})")[0].column.text == name


def test_random_text_is_fitted_or_pointed_at(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,d\n1,a,2024-01-01\n2,b,2024-01-03 10:00\n")
    table, rng, errors = read_table(tmp_path / "a.csv"), np.random.default_rng(0), []
    functions = ["path", "cycle", "complete", "star", "bins", "hour", "months", "edges", "eval"]
    arguments = ["", "", ",2", ",0..3", ",[a,b]", ",[1,2]", ",[nan,1]", ",a", ",[2024-13-01,1]"]
    for _ in range(600):
        text = f"{rng.choice(functions)}({rng.choice(list('xydz'))}{rng.choice(arguments)})"
        if rng.random() < 0.4:
            cut = rng.integers(len(text))
            text = text[:cut] + rng.choice(list("()[],*='\" ")) + text[cut + rng.integers(2) :]
        try:
            fitted = GraphExpression(text).fit(table)
        except ValueError as error:
            errors.append(str(error))
        else:
            assert len(fitted.graph.indices(fitted.strata)) == 2
    assert 0 < len(errors) < 590
    assert all(error.startswith("graph expression, character") for error in errors)
