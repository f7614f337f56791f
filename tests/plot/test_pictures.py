import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
import zoo
from matplotlib import pyplot as plt

import stratgm
from stratgm import graphs, plot
from stratgm.graphs._binning import ranges_of

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::stratgm.selection.EdgeWarning")

NAMES = ["$x$", "<b>", "=1+1", r"_\frac$"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def awkward(name, **options):
    """A model whose variables and vertices have names that Matplotlib would interpret."""
    model, X, _, strata = zoo.problem(name, graph=graphs.path(NAMES), by="group", **options)
    group = pd.Series(strata).map(dict(zip(zoo.LABELS, NAMES, strict=True)))
    frame = pd.DataFrame(X, columns=NAMES).assign(group=group)
    return model.fit(frame), frame


def shown_text(ax):
    svg = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        np.ravel(ax)[0].figure.savefig(svg, format="svg")
    return svg.getvalue()


def test_labels_stay_text_in_every_picture():
    model, frame = awkward("covariance")
    for ax in (
        plot.vertex_values(model, model.counts_),
        plot.networks(model, groups=NAMES),
        plot.link_matrix(model),
        plot.link_profile(model, "$x$", "<b>"),
        plot.path_diagram(awkward("sem")[0], "$x$"),
        plot.coherence(awkward("spectral")[0], "$x$"),
        plot.regularization_path(
            stratgm.selection.regularization_path(model, frame, values=4), "$x$"
        ),
    ):
        svg = shown_text(ax)
        assert all(name in svg for name in ["$x$", "&lt;b&gt;", "=1+1", r"_\frac$"])


def test_values_land_on_their_vertices():
    graph = graphs.product(a=graphs.path(6), b=graphs.cycle(5), c=graphs.path(["u", "v"]))
    values = [100 * a + 10 * b + (c == "v") for a, b, c in graph.labels]
    ax = plot.vertex_values(graph, values, at={"c": "v"})
    assert (ax.get_xlabel(), ax.images[0].get_array()[3, 2]) == ("a", 231)
    ax = plot.vertex_values(graph, values, at={"a": 1})
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), [101, 111, 121, 131, 141])
    with pytest.raises(ValueError, match="fix the others in at"):
        plot.vertex_values(graph, values)


def test_a_function_of_the_vertex_is_drawn_on_the_callers_axes():
    model, given = zoo.fitted("covariance"), plt.subplots()[1]
    assert plot.vertex_values(model, lambda v: v.covariance[0, 1], ax=given) is given
    np.testing.assert_array_equal(given.lines[0].get_ydata(), model.covariance_[:, 0, 1])


def test_bins_are_shown_by_their_ranges_also_after_saving(tmp_path):
    rng = np.random.default_rng(0)
    ages = pd.DataFrame({"age": rng.uniform(40, 55, 90)})
    binner = graphs.Binner([40, 45, 50, 55]).fit(ages)
    model = stratgm.StratifiedCovariance(binner.graph_)
    stratgm.save(model.fit(rng.normal(size=(90, 2)), strata=binner.transform(ages)), tmp_path / "m")
    model = stratgm.load(tmp_path / "m")
    ticks = plot.vertex_values(model, model.counts_).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["40 to 45", "45 to 50", "50 to 55"]
    assert plot.networks(model)[1].get_title() == "age 45 to 50"


@pytest.mark.parametrize(
    ("edges", "zone", "last"),
    [
        ([1000.1, 1000.2, 1000.3], None, "1000.2 to 1000.3"),
        ([0, 12345.6, 2e5], None, "12346 to 200000"),
        ([0, 86400, 172800], "", "1970-01-02 to 1970-01-03"),
        ([0, 3600, 7200], "Asia/Tokyo", "1970-01-01 10:00 to 1970-01-01 11:00"),
    ],
)
def test_ranges_have_the_digits_that_tell_them_apart(edges, zone, last):
    assert ranges_of(edges, zone)[-1] == last


def test_a_path_diagram_shows_each_weight():
    model = zoo.fitted("sem")
    numbers = [float(t.get_text()) for t in plot.path_diagram(model, "c").texts[4:] if t.get_text()]
    weights = [weight for *_, weight in model.network("c").edges(data="weight")]
    np.testing.assert_allclose(numbers, weights, atol=0.005)
    with pytest.raises(ValueError, match="no direction"):
        plot.path_diagram(zoo.fitted("covariance"), "c")


def test_partial_coherence_is_below_the_diagonal():
    model = zoo.fitted("spectral")
    grid = plot.coherence(model, "b", variables=[2, 0])
    np.testing.assert_array_equal(grid[0, 1].lines[0].get_ydata(), model.coherence()[1][1, :, 2, 0])
    partial = model.partial_coherence()[1][1, :, 0, 2]
    np.testing.assert_array_equal(grid[1, 0].lines[0].get_ydata(), partial)


@pytest.mark.parametrize(
    "params", [None, ["alpha"], {"coupling": ["fused", None], "alpha": [0.0, 0.01, 0.1]}]
)
def test_the_star_marks_the_best_candidate(params):
    model, X, _, strata = zoo.problem("covariance")
    tuned = stratgm.Tuned(model, params, cv=2).fit(X, strata=strata)
    ax = plot.tuning(tuned)
    star = dict(zip([ax.get_xlabel(), ax.get_ylabel()], ax.lines[-1].get_xydata()[0], strict=True))
    assert star["alpha"] == tuned.best_params_["alpha"]
    assert "held-out" in shown_text(ax)


def test_convergence_ends_below_the_tolerance():
    model = zoo.fitted("covariance")
    iteration, gap = plot.convergence(model).lines[1].get_xydata()[-1]
    assert iteration == model.n_iter_
    assert gap <= model.tol
