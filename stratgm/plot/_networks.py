"""Networks side by side, and path diagrams."""

from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np

from stratgm._typing import Array
from stratgm.plot._canvas import BLUE, GREY, ORANGE, best_of, grid_of_axes, one_axes, require, text

MOST_PANELS = 24
MOST_NAMES = 60
MOST_ARROWS = 400  # each is an object of its own, and more cannot be told apart


def networks(
    model: Any,
    labels: Any = None,
    *,
    threshold: float = 0.0,
    positions: Mapping[Any, Any] | None = None,
    axes: Any = None,
) -> Array:
    """Draw the networks of some vertices in one layout.

    Links that all of them have are grey, and the others orange. Width shows a link's weight,
    and dashes that it is negative.

    Parameters
    ----------
    model : fitted network estimator
    labels : list of vertex labels, optional
        By default all, if there are at most 24.
    threshold : float, default 0
        Links with a weight no larger than this are left out.
    positions : dict from variable to (x, y), optional
        By default the variables lie on a circle.
    axes : one Matplotlib axes per label, optional

    Returns
    -------
    axes : ndarray of shape (len(labels),)
    """
    model = best_of(model)
    require(model, "network", "network")
    if labels is None and len(model.vertices_) > MOST_PANELS:
        raise ValueError(f"the model has {len(model.vertices_):,} vertices; pick some in labels")
    labels = list(model.vertices_ if labels is None else labels)
    if not labels:
        raise ValueError("labels is empty")
    nets = [model.network(label, threshold=threshold) for label in labels]
    on_circle = positions is None
    places = _circle(list(nets[0])) if positions is None else _checked(positions, nets[0])
    heaviest = max((abs(w) for net in nets for *_, w in net.edges(data="weight")), default=1.0)
    columns = len(labels) if len(labels) <= 4 else 3 + (len(labels) > 6)
    axes = grid_of_axes(axes, len(labels), columns, 3.2 if len(places) <= 16 else 4.5)

    for ax, label, net in zip(axes, labels, nets, strict=True):
        links = [
            {
                "ends": (places[a], places[b]),
                "color": GREY if all(other.has_edge(a, b) for other in nets) else ORANGE,
                "linewidth": 0.6 + 2.6 * abs(weight) / heaviest,
                "linestyle": "-" if weight > 0 else "--",
            }
            for a, b, weight in net.edges(data="weight")
        ]
        _draw_links(ax, links, net.is_directed())
        _draw_variables(ax, places, on_circle)
        ax.set_title(text(label) if len(model.vertices_) > 1 else "")
    _add_key(axes, compares=len(labels) > 1, nets=nets)
    return axes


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
    model = best_of(model)
    require(model, "network", "network")
    net = model.network(label, threshold=threshold)
    if not net.is_directed():
        raise ValueError(f"{type(model).__name__}'s links have no direction; use plot.networks")
    if positions is None:
        union = nx.DiGraph(model.topology(threshold=threshold).any(axis=0).T)
        places = _layers(nx.relabel_nodes(union, dict(enumerate(net))))
    else:
        places = _checked(positions, net)
    ax = one_axes(ax, (7.0, 4.6))
    box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": "0.2"}
    centred = {"ha": "center", "va": "center"}
    boxes = {v: ax.text(*places[v], text(v), bbox=box, zorder=3, **centred) for v in net}
    heaviest = max((abs(w) for *_, w in net.edges(data="weight")), default=1.0)
    for a, b, weight in net.edges(data="weight"):
        bend = 0.15 if net.has_edge(b, a) or _is_blocked(places, a, b) else 0.0
        colour = BLUE if weight > 0 else ORANGE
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
    ax.set_title("" if label is None else text(label))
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
    angles = 2 * np.pi * np.arange(len(variables)) / len(variables)
    return dict(zip(variables, np.c_[np.sin(angles), np.cos(angles)], strict=True))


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


def _checked(positions: Mapping[Any, Any], net: nx.Graph) -> dict[Any, Array]:
    if missing := [variable for variable in net if variable not in positions]:
        raise ValueError(f"positions has no entry for the variable {missing[0]!r}")
    return {variable: np.asarray(positions[variable], dtype=float) for variable in net}


def _draw_links(ax: Any, links: list[dict[str, Any]], directed: bool) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.patches import FancyArrowPatch

    links = sorted(links, key=lambda link: link["color"] == ORANGE)
    if directed and len(links) <= MOST_ARROWS:
        shape: dict[str, Any] = {
            "arrowstyle": "-|>",
            "connectionstyle": "arc3,rad=0.12",
            "mutation_scale": 11,
        }
        for link in links:
            start, end = link.pop("ends")
            ax.add_patch(FancyArrowPatch(start, end, shrinkA=5, shrinkB=5, **shape, **link))
    elif links:
        styles: dict[str, Any] = {
            key: [link[key] for link in links] for key in ("color", "linewidth", "linestyle")
        }
        ax.add_collection(LineCollection([link["ends"] for link in links], **styles))


def _draw_variables(ax: Any, places: dict[Any, Array], on_circle: bool) -> None:
    points = np.array(list(places.values()))
    ax.scatter(*points.T, s=45 if len(places) <= 30 else 12, color="0.15", zorder=3)
    for variable, (x, y) in places.items() if len(places) <= MOST_NAMES else ():
        out = np.array([x, y] if on_circle else [0.0, 1.0])
        side = "left" if out[0] > 0.01 else "right" if out[0] < -0.01 else "center"
        style = {"ha": side, "va": "center", "size": 9 if len(places) <= 30 else 7}
        ax.annotate(
            text(variable), (x, y), tuple(out * [7, 11]), textcoords="offset points", **style
        )
    ax.margins(0.14)
    ax.set_aspect("equal")
    ax.set_axis_off()


def _add_key(axes: Array, compares: bool, nets: list[nx.Graph]) -> None:
    from matplotlib.lines import Line2D

    key = [
        Line2D([], [], color=GREY, label="in all"),
        Line2D([], [], color=ORANGE, label="differs"),
    ]
    key = key if compares else []
    if any(weight < 0 for net in nets for *_, weight in net.edges(data="weight")):
        key.append(Line2D([], [], color=GREY, linestyle="--", label="negative"))
    if key:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0.0), "frameon": False}
        axes[-1].legend(handles=key, ncols=3, fontsize=8, columnspacing=1.0, **place)
