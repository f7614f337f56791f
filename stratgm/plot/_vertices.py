"""A number per vertex, drawn over the graph, and a link's value there with its interval."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.graphs import Graph, as_graph
from stratgm.plot._canvas import BLUE, SIGNED_MAP, best_of, label_ticks, meanings, one_axes, text
from stratgm.plot._links import Links, term_in_words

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
    return _draw(one_axes(ax), graph, values[:, None], at or {}, text(name or ""))


def link_profile(
    model: Any, source: Any, target: Any, *, at: Mapping[str, Any] | None = None, ax: Any = None
) -> Any:
    """Draw one link's value along the graph.

    For a `NetworkDiscovery` that is each vertex's own estimate with its 95% interval, at the lag
    that is clearest over all vertices; a dot is hollow where the link was not found. A penalised
    fit has only its weights, and a heat map over two factors has no room for intervals.

    Parameters
    ----------
    model : fitted NetworkDiscovery or network estimator
    source, target : the link's variables
    at, ax : as in `vertex_values`

    Returns
    -------
    ax
    """
    links = Links(model)
    j, i = links.index(source, "source"), links.index(target, "target")
    if i == j:
        raise ValueError(f"source and target are both {source!r}; a link joins two variables")
    title, name = links.short_name(j, i), "weight"
    if links.has_intervals:
        values, term = _estimates(links, i, j)
        title, name = title + term, "estimate, with its 95% interval"
    else:
        values = links.of_all()[:, i, j, None]
    ax = _draw(one_axes(ax), links.graph, values, at or {}, name)
    if not ax.images:
        ax.axhline(0, color="0.3", linewidth=0.8, zorder=1)
    ax.set_title(text(title))
    return ax


def _estimates(links: Links, i: int, j: int) -> tuple[Array, str]:
    """Each vertex's estimate, bounds and whether it has the link, (K, 4); and the term in words."""
    table = links.model.link_table(by_lag=True, all_links=True)
    targets, sources = links.ends_in(table)
    is_own = (targets == i) & (sources == j)
    table = table[is_own if links.is_directed else is_own | ((targets == j) & (sources == i))]
    if not len(table):
        raise ValueError(f"the model rules out the link {links.name(j, i)}")
    values = table[["estimate", "lower", "upper", "found"]].to_numpy(float)
    values = values.reshape(len(links.graph), -1, 4)
    term = int(np.nansum((values[..., 0] / (values[..., 2] - values[..., 1])) ** 2, 0).argmax())
    return values[:, term], term_in_words(table.iloc[term])


def _draw(ax: Any, graph: Graph, values: Array, at: Mapping[str, Any], name: str) -> Any:
    """``values`` has a column, or the four of `_estimates`."""
    factors, values = _sliced(graph, values, at)
    sizes, has_intervals = values.shape[:-1], values.shape[-1] > 1
    if len(factors) == 1:
        _along(ax, *next(iter(factors.items())), values, color=BLUE)
    elif min(sizes) <= FEW_LINES and (has_intervals or max(sizes) > FEW_LINES):
        _lines(ax, factors, values)
    else:
        _heat_map(ax, factors, values[..., 0], name.partition(", with its")[0])
        return ax
    ax.set_ylabel(name)
    return ax


def _sliced(graph: Graph, values: Array, at: Mapping[str, Any]) -> tuple[dict[str, Graph], Array]:
    factors = graph.factors or {"": graph}
    if unknown := [key for key in at if key not in graph.factors]:
        raise ValueError(f"at names {unknown[0]!r}, but the factors are {list(graph.factors)}")
    index = tuple(f.index(at[key]) if key in at else slice(None) for key, f in factors.items())
    free = {key: factor for key, factor in factors.items() if key not in at}
    if not 1 <= len(free) <= 2:
        raise ValueError(f"one or two factors can be drawn, not {list(free)}; fix the others in at")
    return free, values.reshape(*map(len, factors.values()), -1)[index]


def _along(
    ax: Any, name: str, graph: Graph, values: Array, shift: float = 0.0, **style: Any
) -> Any:
    """Neighbours are joined only where the order of the vertices follows the graph."""
    steps = np.diff(graph.edges).ravel()
    is_line = (steps == 1).sum() == len(graph) - 1 and len(steps) <= len(graph)
    is_line &= len(graph) > 3 or len(steps) == 2  # and not two or three classes
    has_intervals, x = values.shape[1] > 1, np.arange(len(graph), dtype=float)
    x += shift * (has_intervals and not is_line)
    marker = "o" if not is_line or len(graph) <= 40 else "." if has_intervals else ""
    (line,) = ax.plot(x, values[:, 0], marker=marker, linestyle="-" if is_line else "", **style)
    if has_intervals:
        value, lower, upper, found = values.T
        colour = {"color": line.get_color()}
        if is_line:
            ax.fill_between(x, lower, upper, alpha=0.18, linewidth=0, **colour)
        else:
            ax.vlines(x, lower, upper, **colour)
        ax.plot(x[found == 0], value[found == 0], marker, markerfacecolor="white", **colour)
    if not is_line:
        ax.set_xlim(-0.5, len(graph) - 0.5)
    label_ticks(ax.xaxis, meanings(graph), 13 if is_line else 30)
    ax.set_xlabel(text(name))
    ax.grid(alpha=0.3)
    return line


def _lines(ax: Any, factors: dict[str, Graph], values: Array) -> None:
    (title, few), along = sorted(factors.items(), key=lambda item: len(item[1]))
    rows = values if title == next(iter(factors)) else values.swapaxes(0, 1)
    shifts = 0.12 * (np.arange(len(few)) - (len(few) - 1) / 2)
    lines = [_along(ax, *along, row, shift) for row, shift in zip(rows, shifts, strict=True)]
    ax.legend(lines, map(text, meanings(few)), title=text(title))


def _heat_map(ax: Any, factors: dict[str, Graph], values: Array, name: str) -> None:
    finite = values[np.isfinite(values)]
    colours: dict[str, Any] = {}
    extent = np.abs(finite).max(initial=0.0)
    if extent and min(-finite.min(), finite.max()) > 0.1 * extent:  # both signs matter
        colours = {"cmap": SIGNED_MAP, "vmin": -extent, "vmax": extent}
    image = ax.imshow(values.T, origin="lower", aspect="auto", interpolation="nearest", **colours)
    ax.figure.colorbar(image, ax=ax, label=name)
    for axis, (title, factor) in zip((ax.xaxis, ax.yaxis), factors.items(), strict=True):
        label_ticks(axis, meanings(factor), 13 if axis is ax.xaxis else 20)
        axis.set_label_text(text(title))
