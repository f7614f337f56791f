"""The pictures of links show the model's numbers, with their signs."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from matplotlib.colors import to_hex
from scipy.spatial.distance import pdist, squareform
from signed_networks import two_classes

import stratgm
from stratgm import plot
from stratgm.plot._canvas import NEGATIVE, POSITIVE

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def found():
    return stratgm.NetworkDiscovery(stratgm.StratifiedGranger(by="group", lags=2)).fit(
        two_classes()
    )


@pytest.fixture(scope="module")
def clustered():
    """Thirty variables, each in the cluster that its number modulo 3 names."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 30)) + np.tile(rng.normal(size=(500, 3)), 10)
    return stratgm.StratifiedCovariance(alpha=0.08).fit(X)


def test_an_arrow_has_the_colour_of_its_sign_and_strong_ones_come_last(found):
    penalised = stratgm.StratifiedGranger(by="group", lags=2, alpha=0.1, coupling=None)
    for model in (found, penalised.fit(two_classes())):
        control, patient = plot.networks(model)
        assert [to_hex(arrow.get_edgecolor()) for arrow in control.patches] == [POSITIVE]
        weak, strong = patient.patches
        assert [to_hex(a.get_edgecolor()) for a in (weak, strong)] == [NEGATIVE, POSITIVE]
        assert weak.get_edgecolor()[3] < strong.get_edgecolor()[3]
        assert weak.get_linewidth() < strong.get_linewidth()


def places(ax):
    return np.asarray(ax.collections[-1].get_offsets())


def test_forces_gather_clusters_and_keep_variables_apart(clustered):
    points = places(plot.networks(clustered)[0])
    distances, cluster = squareform(pdist(points)), np.arange(30) % 3
    is_same = cluster[:, None] == cluster
    assert distances[is_same].mean() < 0.5 * distances[~is_same].mean()
    assert pdist(points).min() > 0.15
    np.testing.assert_array_equal(points, places(plot.networks(clustered)[0]))


def test_coordinates_and_groups_come_in_several_forms(found):
    given = pd.DataFrame(np.arange(8.0).reshape(4, 2), list("abcd"))
    for positions in (
        given.to_numpy(),
        given[::-1],
        dict(zip("abcd", given.to_numpy(), strict=True)),
    ):
        np.testing.assert_array_equal(places(plot.networks(found, positions=positions)[0]), given)
    by_variable = dict(zip("abcd", "xyxy", strict=True))
    for groups in (
        list("xyxy"),
        by_variable,
        pd.Series(by_variable),
        {"x": ["a", "c"], "y": ["b", "d"]},
    ):
        a, b, c, d = map(
            tuple, plot.networks(found, groups=groups)[0].collections[-1].get_facecolor()
        )
        assert a == c != b == d
    for options, message in [
        ({"positions": np.zeros((4, 3))}, "choose two"),
        ({"positions": "spiral"}, "'circle', 'force'"),
        ({"groups": {"a": 1}}, "no entry for the variable 'b'"),
        ({"groups": [1, 2]}, "each of 4"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot.networks(found, **options)


def test_the_matrix_has_each_weight_and_clusters_in_blocks(clustered):
    (ax,) = plot.link_matrix(clustered)
    order = np.array([int(tick.get_text()) for tick in ax.get_yticklabels()])
    assert np.count_nonzero(np.diff(order % 3)) == 2
    expected = clustered.at(0).partial_correlation * (1 - np.eye(30))
    np.testing.assert_allclose(ax.images[0].get_array().filled(0), expected[np.ix_(order, order)])


def test_differences_come_with_their_intervals(found):
    left, right = plot.differences(found, "control", "patient")
    (row,) = found.difference_table("control", "patient").itertuples()
    assert left.get_yticklabels()[0].get_text() == "a → c (lag 1)"
    assert [line.get_xdata()[0] for line in left.lines[:2]] == [row.first, row.second]
    np.testing.assert_allclose(right.collections[1].get_segments()[0][:, 0], [row.lower, row.upper])
    assert row.lower < 0.4 < row.upper
    assert right.get_title().startswith("1 differs")


def test_a_link_along_the_graph_has_intervals_and_is_hollow_where_not_found(found):
    ax = plot.link_profile(found, "a", "c")
    (low, high), hollow = np.array(ax.collections[0].get_segments())[..., 1].T, ax.lines[1]
    assert np.all((low < [0, -0.4]) & ([0, -0.4] < high) & (high - low < 0.2))  # noqa: SIM300
    assert (list(hollow.get_xdata()), ax.get_title()) == ([0], "a → c (lag 1)")
    with pytest.raises(ValueError, match="source must be one of"):
        plot.link_profile(found, "z", "c")


@pytest.mark.parametrize("name", ["Covariance", "AR", "Spectral"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_kind_of_network_is_drawn_even_without_links(name):
    estimator, frame = getattr(stratgm, f"Stratified{name}"), two_classes(n_rows=200)
    for model in (
        estimator(by="group", alpha=10.0),
        stratgm.NetworkDiscovery(estimator(by="group")),
    ):
        model.fit(frame)
        drawn = plot.networks(model, positions="force")[1]
        n_lines = sum(len(lines.get_segments()) for lines in drawn.collections[:-1])
        assert n_lines == model.network("patient").number_of_edges()
        assert plot.link_matrix(model)[1].images[0].get_array().count() == 2 * n_lines
        plot.differences(model, "control", "patient")[0].figure.draw_without_rendering()
        assert len(plot.link_profile(model, "b", "a").lines[0].get_xdata()) == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("draw", [plot.networks, plot.link_matrix, plot.differences])
def test_long_names_leave_room_for_the_picture(draw):
    rng = np.random.default_rng(0)
    names = [
        f"Q{k}. How often in the last two weeks were you bothered by {'it ' * 9}" for k in "123"
    ]
    X = pd.DataFrame(rng.normal(size=(200, 3)) + rng.normal(size=(200, 1)), columns=names)
    model = stratgm.StratifiedCovariance().fit(X, strata=np.arange(200) % 2)
    ax = np.ravel(draw(model, *([0, 1] if draw is plot.differences else [])))[0]
    ax.figure.canvas.draw()
    assert ax.get_position().width * ax.figure.get_figwidth() > 1.5
    assert any("Q1. How often" in t.get_text() for t in [*ax.texts, *ax.get_yticklabels()])


@pytest.mark.parametrize(("size", "positions"), [(8, "circle"), (24, "circle"), (24, "force")])
def test_titles_keep_clear_of_the_names(size, positions):
    names = [f"fractal dimension {j}" for j in range(size)]
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(200, size)), columns=names)
    model = stratgm.StratifiedCovariance(alpha=0.1).fit(X, strata=["benign", "other"] * 100)
    for ax in plot.networks(model, positions=positions):
        ax.figure.canvas.draw()
        title = ax.title.get_window_extent()
        assert not any(title.overlaps(name.get_window_extent()) for name in ax.texts)


@pytest.mark.parametrize("draw", [plot.tuning, plot.regularization_path])
def test_a_plain_model_is_told_what_a_curve_needs(draw, found):
    with pytest.raises(ValueError, match="pass "):
        draw(found)
