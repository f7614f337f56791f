"""What differs between two vertices, link by link."""

from typing import Any

import numpy as np
import pandas as pd

from stratgm._checks import whole_number
from stratgm._typing import Array
from stratgm.plot._canvas import GREY, grid_of_axes, text, vertex_name
from stratgm.plot._links import Links, term_in_words

FIRST, SECOND, SHOWN = "#009e73", "#cc79a7", "#1c1c1c"
FOUND = ("only_first", "only_second", "changed")
CANDIDATES = 5  # that did not pass, for comparison


def differences(model: Any, first: Any, second: Any, *, most: int = 25, axes: Any = None) -> Array:
    """Draw the links in which two vertices differ: both values, and the difference.

    For a `NetworkDiscovery` these are the differences that pass at its rate, with 95% intervals,
    and in grey the next few that do not. A penalised fit has no uncertainty to show, so its largest
    differences are drawn, of which many may be noise.

    Parameters
    ----------
    model : fitted NetworkDiscovery or network estimator
    first, second : vertex labels
    most : int, default 25
        The number of links that there is room for.
    axes : two Matplotlib axes, optional

    Returns
    -------
    axes : ndarray of shape (2,)
    """
    links, most = Links(model), whole_number("most", most)
    if links.graph.index(first) == links.graph.index(second):
        raise ValueError(f"first and second are both {first!r}; name two vertices")
    names = [text(vertex_name(links.graph, label)) for label in (first, second)]
    table = (_tested if links.has_intervals else _largest)(links, first, second)
    count = int(table["passes"].sum())
    table = table.head(min(most, count + CANDIDATES))
    is_new, rows = axes is None, np.arange(len(table))
    left, right = axes = grid_of_axes(axes, 2, 2, 4.5)
    if is_new:
        left.figure.set_size_inches(9.0, 1.9 + 0.26 * max(len(table), 3))

    left.hlines(rows, table["first"], table["second"], color="0.8", zorder=1)
    marks = [("first", FIRST, "o"), ("second", SECOND, "s")]
    dots = [left.plot(table[side], rows, mark, color=colour)[0] for side, colour, mark in marks]
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "frameon": False}
    left.legend(dots, names, ncols=1 + (sum(map(len, names)) < 36), **above)
    colours = np.where(table["passes"], SHOWN, GREY).tolist()
    right.scatter(table["difference"], rows, c=colours, s=22, zorder=3)
    for ax in axes:
        ax.axvline(0, color="0.3", linewidth=0.8, zorder=0)
        ax.set(ylim=(max(len(table), 1) - 0.4, -0.6), yticks=rows, yticklabels=[])
        ax.grid(alpha=0.25)
    for label, colour in zip(left.set_yticklabels(map(text, table["name"])), colours, strict=True):
        label.set_color(colour)
    more = f"; the first {most}" if count > most else ""
    if links.has_intervals:
        right.hlines(rows, table["lower"], table["upper"], colors=colours)
        verb = "differs" if count == 1 else "differ"
        right.set_title(
            f"{count or 'None'} {verb} at a false discovery rate of {model.fdr:g}{more}", size=10
        )
        left.set_xlabel("estimate")
        right.set_xlabel("difference, with its 95% interval")
    else:
        right.set_title(f"{count} unequal, with no control of errors{more}", size=10)
        left.set_xlabel("weight")
        right.set_xlabel("difference")
    return axes


def _tested(links: Links, first: Any, second: Any) -> pd.DataFrame:
    table = links.model.difference_table(first, second, all_links=True).dropna(subset="difference")
    table["passes"] = table["kind"].isin(FOUND)
    table = table.sort_values(["passes", "p_value"], ascending=[False, True], kind="stable")
    table = table.head(int(table["passes"].sum()) + CANDIDATES)
    ends = zip(*links.ends_in(table), table.to_dict("records"), strict=True)
    return table.assign(name=[links.short_name(j, i) + term_in_words(row) for i, j, row in ends])


def _largest(links: Links, first: Any, second: Any) -> pd.DataFrame:
    a, b = links.of(first), links.of(second)
    i, j = links.once(a != b)
    columns = {"first": a[i, j], "second": b[i, j], "difference": (a - b)[i, j], "passes": True}
    table = pd.DataFrame(columns | {"name": list(map(links.short_name, j, i))})
    return table.sort_values("difference", key=abs, ascending=False, kind="stable")
