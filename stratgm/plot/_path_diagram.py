"""A small directed network with a number on each arrow."""

from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np

from stratgm._typing import Array
from stratgm.plot._canvas import LONGEST_NAME, NEGATIVE, POSITIVE, one_axes, text, title_of
from stratgm.plot._layout import circle, given_places
from stratgm.plot._links import Links


def path_diagram(
    model: Any,
    label: Any = None,
    *,
    threshold: float = 0.0,
    positions: Mapping[Any, Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw one vertex's directed network with its weights, causes to the left of their effects.

    Parameters
    ----------
    model : fitted StratifiedSEM or StratifiedGranger
    label : vertex label, optional if there is one vertex
    threshold : float, default 0
    positions : dict from variable to (x, y), optional
        By default columns that follow the paths of all vertices, so that diagrams can be
        compared; a circle if they have feedback.
    ax : Matplotlib axes, optional

    Returns
    -------
    ax
    """
    links = Links(model, threshold)
    model, net = links.model, links.model.network(label, threshold=threshold)
    if not net.is_directed():
        raise ValueError(f"{type(model).__name__}'s links have no direction; use plot.networks")
    if positions is None:
        union = nx.DiGraph(model.topology(threshold=threshold).any(axis=0).T)
        places = _layers(nx.relabel_nodes(union, dict(enumerate(net))))
    else:
        places = dict(zip(net, given_places(positions, list(net)), strict=True))
    signed = links.of(label)
    ax = one_axes(ax, (7.0, 4.6))
    box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": "0.2"}
    centred = {"ha": "center", "va": "center"}
    boxes = {
        v: ax.text(*places[v], text(v, LONGEST_NAME), bbox=box, zorder=3, **centred) for v in net
    }
    heaviest = max((abs(w) for *_, w in net.edges(data="weight")), default=1.0)
    for a, b in net.edges:
        weight = signed[links.position[b], links.position[a]]
        bend = 0.15 if net.has_edge(b, a) or _is_blocked(places, a, b) else 0.0
        colour = POSITIVE if weight > 0 else NEGATIVE
        arrow = {
            "arrowstyle": "-|>",
            "color": colour,
            "linewidth": 0.7 + 2.0 * abs(weight) / heaviest,
            "connectionstyle": f"arc3,rad={bend}",
            "patchA": boxes[a].get_bbox_patch(),
            "patchB": boxes[b].get_bbox_patch(),
        }
        drawn = ax.annotate("", places[b], places[a], arrowprops=arrow, zorder=4)
        backing = {"boxstyle": "round,pad=0.1", "facecolor": "white", "edgecolor": "none"}
        number = f"{weight:.2f}" if 0.1 <= abs(weight) < 100 else f"{weight:.2g}"
        where = {"xy": (0, 0), "xycoords": _on_curve(ax, places[a], places[b], bend)}
        ax.annotate(number, color=colour, size=8, bbox=backing, zorder=5, **where, **centred)
        drawn.set_in_layout(False)
    ax.update_datalim(list(places.values()))
    ax.margins(0.12)
    ax.autoscale_view()
    ax.set_axis_off()
    ax.set_title(title_of(links.graph, label))
    return ax


def _on_curve(ax: Any, start: Array, end: Array, bend: float) -> Any:
    """Coordinates whose origin is on an arrow, which is bent on the screen and not in the data."""
    from matplotlib.transforms import Affine2D

    along = 0.38  # off the middle, where crossing arrows meet

    def origin(renderer: Any) -> Any:
        a, b = ax.transData.transform([start, end])
        sideways = 2 * along * (1 - along) * bend * np.array([b[1] - a[1], a[0] - b[0]])
        return Affine2D().translate(*(a + along * (b - a) + sideways))

    return origin


def _is_blocked(places: dict[Any, Array], a: Any, b: Any) -> bool:
    """Whether the straight line from a to b runs through another variable."""
    points = np.array([p for v, p in places.items() if v not in (a, b)]).reshape(-1, 2) - places[a]
    line = places[b] - places[a]
    along = points @ line / (line @ line or 1.0)
    off = np.linalg.norm(points - along[:, None] * line, axis=1)
    return bool(((along > 0) & (along < 1) & (off < 0.05 * np.linalg.norm(line))).any())


def _circle(variables: list[Any]) -> dict[Any, Array]:
    return dict(zip(variables, circle(range(len(variables))), strict=True))


def _layers(paths: nx.DiGraph) -> dict[Any, Array]:
    if not nx.is_directed_acyclic_graph(paths) or not paths.number_of_edges():
        return _circle(list(paths))
    layers = list(nx.topological_generations(paths))
    if len(layers) > 3 and max(map(len, layers)) == 1:  # one row would hide most arrows
        return _circle([layer[0] for layer in layers])
    return {
        variable: np.array([2 * column / (len(layers) - 1) - 1, 1 - (2 * row + 1) / len(layer)])
        for column, layer in enumerate(layers)
        for row, variable in enumerate(layer)
    }
