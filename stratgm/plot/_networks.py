"""Networks side by side, as drawings or as matrices."""

from itertools import compress
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.plot._canvas import (
    LONGEST_NAME,
    NEGATIVE,
    POSITIVE,
    SIGNED_MAP,
    UNSIGNED,
    grid_of_axes,
    shortened,
    text,
    title_of,
)
from stratgm.plot._layout import (
    cluster_order,
    least_clear,
    places_for,
    read_groups,
    strong_ties,
    ties_of,
)
from stratgm.plot._links import Links

MOST_PANELS = 24
MOST_NAMES = 120
MOST_ARROWS = 600  # each is an object of its own, and more cannot be told apart
# Pale, so that names can be read on them, and without the links' blue and orange.
MOST_LEVEL = 16  # names around a circle that are not turned
GROUP_COLOURS = "#b8e0b0 #e3c4ea #fbe88a #a9e5e0 #f7c3cf #d9c9a8 #c9cbf0 #d4d4d4 #d3e77f #f0d9c8"


def networks(
    model: Any,
    labels: Any = None,
    *,
    threshold: float = 0.0,
    positions: Any = None,
    groups: Any = None,
    axes: Any = None,
) -> Array:
    """Draw the networks of some vertices in one layout and on one scale.

    Positive links are blue and negative ones orange. Strong links are wide and lie on top, and weak
    ones fade. `differences` shows where two networks differ.

    Parameters
    ----------
    model : fitted NetworkDiscovery or network estimator
    labels : list of vertex labels, optional
        By default all, if there are at most 24.
    threshold : float, default 0
        Links with a weight no larger than this are left out.
    positions : "circle", "force", dict from variable to (x, y), or array of shape (n, 2), optional
        By default a circle for up to 12 variables, and else a force-directed layout.
    groups : dict from variable to group or from group to list, or n group names, optional
        A group's variables share a colour, and lie together unless their positions are given.
    axes : one Matplotlib axes per label, optional

    Returns
    -------
    axes : ndarray of shape (len(labels),)
    """
    links = Links(model, threshold)
    labels, size = links.chosen(labels, MOST_PANELS), len(links.nodes)
    weights, (names, group) = (
        np.array(list(map(links.of, labels))),
        read_groups(groups, links.nodes),
    )
    clear, ties = least_clear(weights), strong_ties(weights)
    places, on_circle = places_for(positions, links.nodes, ties, group)
    inches = float(np.clip(1.2 + 0.7 * np.sqrt(size), 3.4, 9.0))
    wider = on_circle * float(
        np.clip(0.13 * max(len(shortened(n)) for n in links.nodes) - 0.6, 0, 3)
    )
    axes = grid_of_axes(axes, len(labels), _columns(len(labels), inches + wider), inches, wider)
    heaviest, colours = np.abs(weights).max() or 1.0, _group_colours(len(names))
    for ax, label, own in zip(axes, labels, weights, strict=True):
        _draw_links(ax, links, own / heaviest, clear / heaviest, places)
        _draw_variables(ax, links.nodes, places, colours[group], on_circle)
        ax.set_title(title_of(links.graph, label), pad=_headroom(links.nodes, places, on_circle))
    _add_key(axes, links, weights, list(zip(names, colours, strict=False)))
    return axes


def link_matrix(
    model: Any, labels: Any = None, *, threshold: float = 0.0, groups: Any = None, axes: Any = None
) -> Array:
    """Draw the networks of some vertices as matrices, with the variables ordered by clusters.

    A row is a link's target and a column its source. The arguments and the result are those of
    `networks`. Unlike a drawing, it hides no link however many there are.
    """
    links = Links(model, threshold)
    labels, size = links.chosen(labels, MOST_PANELS), len(links.nodes)
    weights, (names, group) = (
        np.array(list(map(links.of, labels))),
        read_groups(groups, links.nodes),
    )
    order = cluster_order(ties_of(weights), group)
    inches = float(np.clip(2.6 + 0.075 * size, 3.4, 9.5))
    if size <= MOST_NAMES:
        inches += 0.07 * max(max(len(shortened(node)) for node in links.nodes) - 8, 0)
    axes = grid_of_axes(axes, len(labels), _columns(len(labels), inches), inches)
    sizes = np.abs(weights[weights != 0])
    top = np.quantile(sizes, 0.98, method="higher") if len(sizes) else 1.0
    colours = {"cmap": SIGNED_MAP if links.is_signed else "Greys", "vmax": top}
    ticks = (
        np.arange(size * (size <= MOST_NAMES)),
        [text(links.nodes[j], LONGEST_NAME) for j in order],
    )
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    if size > MOST_NAMES:
        middles = (starts + np.r_[starts[1:], size] - 1) / 2
        ticks = middles[: len(names)], list(map(text, names))
    font = 9 if size > MOST_NAMES else min(9, 52 * inches / size)
    for ax, label, own in zip(axes, labels, weights, strict=True):
        shown = np.ma.masked_equal(own[np.ix_(order, order)], 0.0)
        image = ax.imshow(shown, vmin=-top * links.is_signed, interpolation="nearest", **colours)
        ax.set_xticks(*ticks, size=font, rotation=90)
        ax.set_yticks(*ticks, size=font)
        ax.tick_params(length=0)
        for start in starts[1:] - 0.5:
            ax.axhline(start, color="0.5", linewidth=0.6)
            ax.axvline(start, color="0.5", linewidth=0.6)
        ax.set_title(title_of(links.graph, label))
        if links.is_directed:
            ax.set(xlabel="from", ylabel="to")
    ends = "neither" if top >= sizes.max(initial=0) else "both" if links.is_signed else "max"
    bar = {"shrink": min(0.7, 2.5 / inches), "label": "weight", "extend": ends}
    axes[-1].figure.colorbar(image, ax=list(axes), **bar)
    return axes


def _columns(count: int, inches: float) -> int:
    """Even rows, on a figure of about a page's width."""
    rows = -(-count // max(1, int(15.5 / inches)))
    return -(-count // rows)


def _group_colours(count: int) -> Array:
    from matplotlib import colormaps
    from matplotlib.colors import to_rgba_array

    palette = GROUP_COLOURS.split() if count else ["#e6e6e6"]
    if count <= len(palette):
        return to_rgba_array(palette)
    return 0.5 + 0.5 * colormaps["turbo"](np.linspace(0.05, 0.95, count))


def _draw_links(ax: Any, links: Links, weights: Array, clear: float, places: Array) -> None:
    """The weights are shares of the heaviest."""
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba_array
    from matplotlib.patches import FancyArrowPatch

    i, j = links.once(weights != 0)
    order = np.argsort(np.abs(weights[i, j]), kind="stable")
    i, j, values = i[order], j[order], weights[i, j][order]
    sizes, signs = np.abs(values), np.where(values > 0, POSITIVE, NEGATIVE)
    colours = to_rgba_array(list(signs) if links.is_signed else [UNSIGNED] * len(i))
    fading = np.minimum(sizes / clear, 1.0) ** 3 if clear else 1.0
    colours[:, 3] = np.maximum((0.4 + 0.6 * np.sqrt(sizes)) * fading, 0.05)
    widths = 0.4 + (3.4 if len(places) <= 40 else 2.6) * sizes
    n_lines = max(0, len(i) - MOST_ARROWS) if links.is_directed else len(i)
    segments = np.stack([places[j], places[i]], axis=1)
    if n_lines:
        style = {"colors": colours[:n_lines], "linewidths": widths[:n_lines], "zorder": 1}
        ax.add_collection(LineCollection(list(segments[:n_lines]), **style))  # type: ignore[arg-type]
    gap = _node_size(len(places)) ** 0.5 / 2 + 0.5
    shape: dict[str, Any] = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.12"}
    for k in range(n_lines, len(i)):
        arrow = {
            "color": colours[k],
            "linewidth": 0.7 * widths[k],
            "mutation_scale": 7 + 7 * sizes[k],
        }
        start, end = segments[k]
        patch = FancyArrowPatch(start, end, shrinkA=gap, shrinkB=gap, zorder=2, **shape, **arrow)
        ax.add_patch(patch).set_in_layout(False)


def _headroom(nodes: list[Any], places: Array, on_circle: bool) -> float:
    """Points below a title. An equal aspect can use up the margin, and push the names out there."""
    if len(nodes) > MOST_NAMES:
        return 6.0
    if not on_circle or len(nodes) <= MOST_LEVEL:
        return 18.0
    return 6 + 4.5 * max(len(shortened(node)) for node in compress(nodes, places[:, 1] > 0.7))


def _node_size(count: int) -> float:
    return float(np.clip(2400 / count, 12, 110))


def _draw_variables(
    ax: Any, nodes: list[Any], places: Array, colours: Array, on_circle: bool
) -> None:
    size = len(nodes)
    dots = {"s": _node_size(size), "edgecolors": "0.25", "linewidths": 0.6}
    ax.scatter(*places.T, c=colours, zorder=3, **dots)
    style: dict[str, Any] = {"size": 9 if size <= 16 else 8 if size <= 40 else 6.5, "zorder": 4}
    style |= {"bbox": {"boxstyle": "round,pad=0.08", "color": "white", "alpha": 0.7, "lw": 0}}
    away = _node_size(size) ** 0.5 / 2 + 2
    for node, place in zip(nodes, places, strict=True) if size <= MOST_NAMES else ():
        x, y = out = place if on_circle else np.array([0.0, 1.0])
        side = "left" if x > 0.01 else "right" if x < -0.01 else "center"
        turn = {"ha": side, "va": "bottom" if y > 0.7 else "top" if y < -0.7 else "center"}
        if on_circle and size > MOST_LEVEL:  # like spokes
            angle = np.degrees(np.arctan2(y, x)) + 180 * (x < 0)
            turn = {"ha": "right" if x < 0 else "left", "va": "center", "rotation": angle}
        offset = {"xytext": tuple(out * away), "textcoords": "offset points"}
        ax.annotate(
            text(node, LONGEST_NAME), place, rotation_mode="anchor", **offset, **turn, **style
        )
    ax.margins(0.14 if on_circle else 0.08 if size <= 40 else 0.04)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()


def _add_key(axes: Array, links: Links, weights: Array, groups: list[tuple[Any, Any]]) -> None:
    from matplotlib.lines import Line2D

    kinds = [(POSITIVE, weights.max()), (NEGATIVE, weights.min())]
    heaviest, key = np.abs(weights).max(), []
    for colour, extreme in kinds if links.is_signed else [(UNSIGNED, weights.max())]:
        if extreme:
            word = "size" if not links.is_signed else "positive," if extreme > 0 else "negative,"
            line = {"color": colour, "linewidth": 0.4 + 3.4 * abs(extreme) / heaviest}
            key.append(Line2D([], [], label=f"{word} up to {abs(extreme):.2g}", **line))
    dot: dict[str, Any] = {"marker": "o", "linestyle": "", "markeredgecolor": "0.25", "ms": 8}
    key += [Line2D([], [], color=colour, label=text(name), **dot) for name, colour in groups]
    figure, names = axes[-1].figure, [handle.get_label() for handle in key]
    style = {
        "frameon": False,
        "fontsize": 9,
        "ncols": max(1, min(len(key), int(figure.get_figwidth() / 1.7))),
    }
    if key and len(figure.axes) == len(axes) and figure.get_constrained_layout():
        figure.legend(key, names, loc="outside lower center", **style)
    elif key:  # the figure is the caller's
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.0)}
        axes[-1].legend(key, names, **style | below | {"ncols": 2})
