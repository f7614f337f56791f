"""A number per vertex, drawn over the graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.graphs import Graph, as_graph
from stratgm.plot._canvas import BLUE, best_of, label_ticks, one_axes, text

FEW_LINES = 4  # a grid with a factor this small is drawn as lines


def vertex_values(
    model: Any,
    values: Any,
    *,
    name: str | None = None,
    at: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """Draw a number per vertex: a line over a path or cycle, a heat map over a grid, else dots.

    Parameters
    ----------
    model : fitted estimator, or graph
    values : array of shape (K,), or function
        A function is given ``model.at(label)`` for each vertex.
    name : str, optional
        What the numbers are.
    at : dict, optional
        A label for each factor of a product graph to hold fixed, so that at most two remain.
    ax : Matplotlib axes, optional

    Returns
    -------
    ax
    """
    model = best_of(model)
    graph = model.graph_ if hasattr(model, "get_params") else as_graph(model)
    if callable(values):
        if not hasattr(model, "counts_"):
            raise ValueError("values is a function of a vertex, which needs a fitted estimator")
        values = [values(model.at(label)) for label in graph.labels]
    values = np.asarray(values, dtype=float)
    if values.shape != (len(graph),):
        raise ValueError(
            f"values has shape {values.shape}, but the graph has {len(graph)} vertices"
        )
    factors, values = _sliced(graph, values, at or {})
    ax, name = one_axes(ax), text(name or "")
    if len(factors) == 1:
        _along(ax, *next(iter(factors.items())), values, color=BLUE)
        ax.set_ylabel(name)
    elif min(values.shape) <= FEW_LINES < max(values.shape):
        _lines(ax, factors, values)
        ax.set_ylabel(name)
    else:
        _heat_map(ax, factors, values, name)
    return ax


def _sliced(graph: Graph, values: Array, at: Mapping[str, Any]) -> tuple[dict[str, Graph], Array]:
    factors = graph.factors or {"": graph}
    if unknown := [key for key in at if key not in graph.factors]:
        raise ValueError(f"at names {unknown[0]!r}, but the factors are {list(graph.factors)}")
    index = tuple(f.index(at[key]) if key in at else slice(None) for key, f in factors.items())
    free = {key: factor for key, factor in factors.items() if key not in at}
    if not 1 <= len(free) <= 2:
        raise ValueError(f"one or two factors can be drawn, not {list(free)}; fix the others in at")
    return free, values.reshape([len(factor) for factor in factors.values()])[index]


def _along(ax: Any, name: str, graph: Graph, values: Array, **style: Any) -> Any:
    """Neighbours are joined only where the order of the vertices follows the graph."""
    steps = np.diff(graph.edges).ravel()
    is_line = (steps == 1).sum() == len(graph) - 1 and len(steps) <= len(graph)
    marker = "o" if not is_line or len(graph) <= 40 else ""
    (line,) = ax.plot(values, marker=marker, linestyle="-" if is_line else "", **style)
    label_ticks(ax.xaxis, graph.labels, 13 if is_line else 30)
    ax.set_xlabel(text(name))
    ax.grid(alpha=0.3)
    return line


def _lines(ax: Any, factors: dict[str, Graph], values: Array) -> None:
    (title, few), along = sorted(factors.items(), key=lambda item: len(item[1]))
    rows = values if len(values) == len(few) else values.T
    lines = [_along(ax, *along, row) for row in rows]
    ax.legend(lines, map(text, few.labels), title=text(title))


def _heat_map(ax: Any, factors: dict[str, Graph], values: Array, name: str) -> None:
    finite = values[np.isfinite(values)]
    colours: dict[str, Any] = {}
    if len(finite) and finite.min() < 0 < finite.max():
        extent = np.abs(finite).max()
        colours = {"cmap": "RdBu_r", "vmin": -extent, "vmax": extent}
    image = ax.imshow(values.T, origin="lower", aspect="auto", interpolation="nearest", **colours)
    ax.figure.colorbar(image, ax=ax, label=name)
    for axis, (title, factor) in zip((ax.xaxis, ax.yaxis), factors.items(), strict=True):
        label_ticks(axis, factor.labels)
        axis.set_label_text(text(title))
