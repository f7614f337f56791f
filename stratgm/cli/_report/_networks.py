"""The networks of a report: what is common, what differs, and how sure that is."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd

from stratgm import plot
from stratgm._typing import Array
from stratgm.cli._console import counted, in_words
from stratgm.cli._report._explorer import Pairs, add_explorer
from stratgm.cli._report._view import MOST_MAPS, View
from stratgm.plot._canvas import one_axes
from stratgm.plot._links import term_in_words

MOST_IN_DIAGRAM, LEAST_IN_MATRIX, MOST_DRAWN, MOST_NAMED = 10, 13, 500, 3
MOST_PAIRS = 500


def networks(view: View) -> None:
    _links(view, _draw_networks)


def path_diagrams(view: View) -> None:
    """As `networks`, but a few variables are drawn with the coefficients on their arrows."""
    is_small = len(view.model.variables_) <= MOST_IN_DIAGRAM
    _links(view, _draw_path_diagrams if is_small else _draw_networks)


def _draw_networks(view: View) -> None:
    links, size = view.links, len(view.links.nodes)
    given = {"model": links.model, "labels": view.labels, "threshold": view.threshold}
    if size <= MOST_DRAWN:
        caption = f"A link's width shows its {view.link_weight}, and weak links fade."
        view.page.figure(plot.networks(**given), caption)
    if size >= LEAST_IN_MATRIX:
        caption = "The links as matrices, with the variables in clusters."
        view.page.figure(plot.link_matrix(**given), caption)


def _draw_path_diagrams(view: View) -> None:
    for label in view.labels:
        ax = plot.path_diagram(view.model, label, threshold=view.threshold, ax=one_axes(None))
        view.page.figure(ax, "The paths and their coefficients.")


def _links(view: View, draw: Callable[[View], None]) -> None:
    links, page, weights = view.links, view.page, view.link_weights
    i, j = links.once((weights != 0).any(axis=0))
    if len(links.nodes) == 1 and not len(i):
        page.finding("There is only one variable, so there are no links.")
        return
    if not len(i):
        reason = "passes" if links.has_intervals else "is left by the penalty"
        page.finding(f"No link {reason}{_at_rate(view)}{_above(view)}. Weak ones may still exist.")
        return
    values, names = weights[:, i, j], list(map(links.name, j, i))
    _say_what_is_common(view, values, names)
    pairs = _tested_pairs(view) if links.has_intervals else None
    pair = _most_different(view, values, pairs) if len(weights) > 1 else None
    if pair:
        _say_what_differs(view, values, names, pairs, pair)
    if not links.has_intervals:
        also = ", and of its differences," if len(weights) > 1 else ""
        remedy = " For links at a stated error rate, fit with --discover."
        page.finding(
            f"This fit has no control of errors: many of its weaker links{also} may be false."
            + remedy * view.saved.kind.takes("discovery")
        )

    page.heading("Networks" if len(weights) > 1 else "The network")
    if view.is_partial:
        page.paragraph(f"{len(view.chosen)} of {len(weights):,} vertices. Pick any other below.")
    draw(view)
    add_explorer(view, weights, pairs, pair or (view.chosen[0],))
    order = np.argsort(-np.abs(values).mean(axis=0), kind="stable")
    with page.without_script():
        view.table(values, names, "link", view.link_weight, order)
    if pair and (links.has_intervals or np.any(values[pair[0]] != values[pair[1]])):
        page.heading("What differs")
        axes = plot.differences(links.model, *(links.graph.labels[k] for k in pair))
        page.figure(axes, f"{view.name(pair[0])} against {view.name(pair[1])}.")
    if len(weights) > 2:
        _along_the_graph(view, values, names, i, j)


def _at_rate(view: View) -> str:
    is_tested = view.links.has_intervals
    return f" at a false discovery rate of {100 * view.links.model.fdr:g}%" if is_tested else ""


def _above(view: View) -> str:
    return f", leaving out those up to {view.threshold:g}" if view.threshold else ""


def _say_what_is_common(view: View, values: Array, names: list[str]) -> None:
    links, counts = view.links, np.count_nonzero(values, axis=1)
    number = counted(counts.max(), "link")
    number = f"{counts.min():,} to {number}" if np.ptp(counts) else number
    subject = f"Each of the {len(values):,} networks" if len(values) > 1 else "The network"
    among = f"among {counted(len(links.nodes), 'variable')}"
    text = f"{subject} has {number} {among}{_at_rate(view)}{_above(view)}."
    is_common = (values != 0).all(axis=0)
    if len(values) > 1:
        if links.has_intervals:
            i, j = links.ends_in(links.model.common_table())
            sure = {*map(links.name, j, i), *([] if links.is_directed else map(links.name, i, j))}
            is_common &= np.array([name in sure for name in names])
        verb = "are" if is_common.sum() > 1 else "is"
        text += f" Of those, {is_common.sum() or 'none'} {verb} common to all"
        flips = (is_common & (values.min(axis=0) < 0) & (values.max(axis=0) > 0)).sum()
        text += f", though {flips:,} not with the same sign." if flips else "."
    among_these = np.flatnonzero(is_common) if is_common.any() else np.arange(len(names))
    typical = values.mean(axis=0)
    strongest = among_these[np.argsort(-np.abs(typical[among_these]), kind="stable")[:MOST_NAMED]]
    listed = in_words([f"{names[link]} ({typical[link]:.2g})" for link in strongest])
    what = f"{'mean ' * (len(values) > 1)}{view.link_weight}"
    scope = " of these" if len(among_these) < len(names) else ""
    verb = "are" if len(strongest) > 1 else "is"
    view.page.finding(f"{text} The strongest{scope}, by {what}, {verb} {listed}.")


def _tested_pairs(view: View) -> Pairs:
    """All pairs if they are few, and else those shown in detail and the graph's neighbours."""
    graph, model = view.links.graph, view.links.model
    pairs = list(combinations(sorted(view.chosen), 2))
    if len(graph) * (len(graph) - 1) // 2 <= MOST_PAIRS:
        pairs = list(combinations(range(len(graph)), 2))
    elif graph.n_edges <= MOST_PAIRS:
        pairs = list(dict.fromkeys([*pairs, *map(tuple, graph.edges.tolist())]))
    return {(a, b): model.difference_table(graph.labels[a], graph.labels[b]) for a, b in pairs}


def _most_different(view: View, values: Array, pairs: Pairs | None) -> tuple[int, int]:
    """Among the vertices that were asked for, if there are two."""
    candidates = list(combinations(sorted(view.chosen), 2))
    if pairs and not (view.is_asked and candidates):
        candidates = list(pairs)
    candidates = candidates or [(0, view.chosen[0] or len(values) - 1)]

    def distance(pair: tuple[int, int]) -> tuple[int, float]:
        found = len(pairs[pair]) if pairs and pair in pairs else 0
        return found, float(np.abs(values[pair[0]] - values[pair[1]]).sum())

    return max(candidates, key=distance)


def _say_what_differs(
    view: View, values: Array, names: list[str], pairs: Pairs | None, pair: tuple[int, int]
) -> None:
    first, second = (f"“{view.name(k)}”" for k in pair)
    if pairs is None:
        a, b = values[list(pair)]
        link = int(np.abs(a - b).argmax())
        largest = f"{names[link]}, with {a[link]:.2g} against {b[link]:.2g}"
        view.page.finding(
            f"{first} and {second} differ most in {largest}."
            if np.any(a != b)
            else f"The fit gives {first} and {second} the same network."
        )
        return
    n_differing = sum(len(table) > 0 for table in pairs.values())
    table: pd.DataFrame = pairs.get(pair, pd.DataFrame())
    text = ""
    if len(pairs) > 1:
        text = (
            f"Of {len(pairs):,} pairs of networks, {n_differing or 'none'} "
            f"{'differ' if n_differing > 1 else 'differs'} in some link"
            + (", where the rate holds for each pair on its own. " if n_differing else ". ")
        )
    if len(table):
        row = table.loc[table["p_value"].idxmin()]
        name = view.links.name(*(view.links.position[row[end]] for end in ("source", "target")))
        text += (
            f"{first} and {second} differ in {counted(len(table), 'link')}, most clearly in "
            f"{name}{term_in_words(row)}: {row['first']:.2g} against {row['second']:.2g}, with a "
            f"95% interval of {row['lower']:.2g} to {row['upper']:.2g} for the difference."
        )
    else:
        text += f"No difference passes between {first} and {second}. Small ones may still exist."
    view.page.finding(text)


def _along_the_graph(view: View, values: Array, names: list[str], i: Array, j: Array) -> None:
    links = view.links
    view.page.heading("What changes over the graph")
    if view.is_partial and np.ptp(counts := np.count_nonzero(values, axis=1)):
        view.over_graph(counts, "links", "The number of links at each vertex.")
    if not links.has_intervals or len(links.graph.factors) > 2:
        view.most_varying(values, names, f"{view.link_weight} of")
        return
    estimate, lower, upper = (
        links.estimates[key][:, i, j] for key in ("estimate", "lower", "upper")
    )
    scatter = np.nanmean(((estimate - np.nanmean(estimate, axis=0)) / (upper - lower)) ** 2, axis=0)
    for link in np.argsort(-scatter, kind="stable")[:MOST_MAPS]:
        ends = links.nodes[j[link]], links.nodes[i[link]]
        ax = plot.link_profile(links.model, *ends, ax=one_axes(None, (6.0, 3.8)))
        view.label_axis(ax)
        hollow = "" if ax.images else " A hollow dot is where it was not found."
        view.page.figure(ax, f"{names[link]} at each vertex.{hollow}")
