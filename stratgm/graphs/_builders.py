"""Graphs of the usual shapes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from stratgm.graphs._convert import as_graph
from stratgm.graphs._edges import checked_weights
from stratgm.graphs._graph import Graph
from stratgm.graphs._labels import is_missing, plain, vertex_labels


def path(vertices: int | Iterable[Any], *, weight: ArrayLike = 1.0) -> Graph:
    """Each vertex joined to the next: ages, years, the bins of a continuous feature.

    Parameters
    ----------
    vertices : int or list of hashable
        The labels in order. A number n stands for 0, ..., n - 1.
    weight : float or array-like of shape (n - 1,)

    Examples
    --------
    >>> from stratgm import graphs
    >>> graphs.path(["low", "mid", "high"]).edges.tolist()
    [[0, 1], [1, 2]]
    """
    labels = vertex_labels(vertices, "vertices")
    first = np.arange(len(labels) - 1)
    return Graph(labels, np.column_stack([first, first + 1]), weight)


def cycle(vertices: int | Iterable[Any], *, weight: ArrayLike = 1.0) -> Graph:
    """A path whose last vertex is joined to its first: hours, weekdays, directions.

    With fewer than three vertices it is the path.

    Parameters
    ----------
    vertices : int or list of hashable
        The labels in order. A number n stands for 0, ..., n - 1.
    weight : float or array-like of shape (n,)
        Entry k joins vertex k to the next.
    """
    labels = vertex_labels(vertices, "vertices")
    if len(labels) < 3:
        return path(labels, weight=weight)
    first = np.arange(len(labels))
    return Graph(labels, np.column_stack([first, np.roll(first, -1)]), weight)


def complete(vertices: int | Iterable[Any], *, weight: ArrayLike = 1.0) -> Graph:
    """Every pair of vertices joined: classes with no order.

    Parameters
    ----------
    vertices : int or list of hashable
        The labels. A number n stands for 0, ..., n - 1.
    weight : float or array-like of shape (n (n - 1) / 2,)
        In the order of ``scipy.spatial.distance.pdist``.
    """
    labels = vertex_labels(vertices, "vertices")
    return Graph(labels, np.column_stack(np.triu_indices(len(labels), 1)), weight)


def star(vertices: int | Iterable[Any], *, weight: ArrayLike = 1.0) -> Graph:
    """The first vertex joined to all the others: a common model and its variants.

    Parameters
    ----------
    vertices : int or list of hashable
        The labels, centre first. A number n stands for 0, ..., n - 1.
    weight : float or array-like of shape (n - 1,)
    """
    labels = vertex_labels(vertices, "vertices")
    leaves = np.arange(1, len(labels))
    return Graph(labels, np.column_stack([np.zeros_like(leaves), leaves]), weight)


def product(**factors: Any) -> Graph:
    """The Cartesian product: vertices are joined when they differ by one edge of one factor.

    Labels are tuples, with the first factor varying slowest. Only the factors are stored.

    Parameters
    ----------
    **factors : Graph, or anything that `as_graph` takes
        The names are those by which ``strength`` weighs each factor.

    Examples
    --------
    >>> from stratgm import graphs
    >>> graph = graphs.product(age=graphs.path(3), sex=graphs.complete(["f", "m"]))
    >>> graph.labels[:3]
    [(0, 'f'), (0, 'm'), (1, 'f')]
    """
    if not factors:
        raise ValueError("product needs at least one named factor, as in product(age=path(100))")
    converted = {}
    for name, factor in factors.items():
        try:
            converted[name] = as_graph(factor)
        except ValueError as error:
            raise ValueError(f"factor {name!r}: {error}") from None
    return Graph._from_state(_factors=converted)


def grid(*axes: int | Iterable[Any], weight: float = 1.0, **named_axes: Any) -> Graph:
    """A product of paths.

    Parameters
    ----------
    *axes, **named_axes : int or list of hashable
        The vertices of each path. Those without a name are called "axis0", "axis1", ...
    weight : float

    Examples
    --------
    >>> from stratgm import graphs
    >>> graphs.grid(latitude=20, longitude=30)
    Graph(600 vertices, 1150 edges, latitude[20] x longitude[30])
    """
    if not axes and not named_axes:
        raise ValueError("grid needs at least one axis, as in grid(20, 30)")
    if len(axes) == 1 and not named_axes and isinstance(axes[0], tuple):
        axes = axes[0]  # a shape
    unnamed = {f"axis{k}": path(axis, weight=weight) for k, axis in enumerate(axes)}
    return product(**unnamed, **{k: path(axis, weight=weight) for k, axis in named_axes.items()})


def tree(parents: Mapping[Any, Any] | Sequence[int], *, weight: ArrayLike = 1.0) -> Graph:
    """A hierarchy, with each vertex joined to its parent. Several roots give a forest.

    Parameters
    ----------
    parents : dict or list of int
        A dict from child to parent. The vertices are its keys, then the parents that are not
        keys; a root may also be a key with parent None. Or a list with the parent of each of
        0, ..., n - 1, and None or -1 for a root.
    weight : float, or array-like with an entry for each vertex that has a parent

    Examples
    --------
    >>> from stratgm import graphs
    >>> graphs.tree({"Paris": "France", "Lyon": "France", "France": "Europe"}).labels
    ['Paris', 'Lyon', 'France', 'Europe']
    """
    if hasattr(parents, "items"):
        links = [(plain(child), plain(parent)) for child, parent in parents.items()]
    elif isinstance(parents, Iterable) and not isinstance(parents, str):
        links = [(k, None if parent == -1 else plain(parent)) for k, parent in enumerate(parents)]
        for child, parent in links:
            if parent is not None and parent not in range(len(links)):
                raise ValueError(
                    f"parents[{child}] is {parent!r}, but the vertices are 0 to {len(links) - 1}; "
                    "for other labels pass a dict from child to parent"
                )
    else:
        raise ValueError(f"parents must be a dict from child to parent or a list, got {parents!r}")
    edges = [link for link in links if not is_missing(link[1])]
    labels = dict.fromkeys([child for child, _ in links] + [parent for _, parent in edges])
    graph = from_edges(edges, labels=vertex_labels(list(labels), "parents"), weight=weight)
    components = Graph(len(graph), graph.edges).components()
    roots = np.setdiff1d(np.arange(len(graph)), graph.indices([child for child, _ in edges]))
    rootless = np.flatnonzero(~np.isin(components, components[roots]))
    if rootless.size:
        raise ValueError(
            f"parents has a cycle: the ancestors of {graph.labels[rootless[0]]!r} reach no root"
        )
    return graph


def from_edges(
    edges: Iterable[Sequence[Any]], *, labels: Any = None, weight: ArrayLike = 1.0
) -> Graph:
    """A graph from pairs of labels. Repeated edges add up and self-loops have no effect.

    Parameters
    ----------
    edges : list of (u, v) or (u, v, weight), or an array or data frame with those columns
    labels : int or list of hashable, optional
        All vertices in order, isolated ones too. By default, in order of first appearance.
    weight : float or array-like of shape (E,)
        The weight of the edges that give none.

    Examples
    --------
    >>> from stratgm import graphs
    >>> graphs.from_edges([("NY", "NJ"), ("NY", "CT", 0.5)]).weights
    array([1. , 0.5])
    """
    if nw.dependencies.is_into_dataframe(edges):
        edges = nw.from_native(edges, eager_only=True).iter_rows()
    rows = [plain(edge) for edge in edges]
    for number, row in enumerate(rows):
        if not isinstance(row, tuple) or len(row) not in (2, 3) or is_missing(row[:2]):
            raise ValueError(f"edges[{number}] must be (u, v) or (u, v, weight), got {row!r}")
    ends = [label for row in rows for label in row[:2]]
    vertices = Graph(list(dict.fromkeys(ends)) if labels is None else labels)
    pairs = vertices.indices(ends, "edges").reshape(-1, 2)
    defaults = checked_weights(vertices.labels, pairs, weight).tolist()
    weights = [row[2] if len(row) == 3 else w for row, w in zip(rows, defaults, strict=True)]
    return Graph(vertices._vertices, pairs, weights)


def nearest_neighbors(
    coordinates: ArrayLike,
    k: int,
    *,
    labels: Any = None,
    metric: str = "euclidean",
    weight: float = 1.0,
) -> Graph:
    """Two points are joined when either is among the k nearest to the other.

    Parameters
    ----------
    coordinates : array-like of shape (K, n_dimensions) or (K,)
    k : int
    labels : list of hashable, optional
        One for each point; by default 0, ..., K - 1.
    metric : {"euclidean", "great_circle"}
        With "great_circle" the columns are latitude and longitude in degrees.
    weight : float

    Examples
    --------
    >>> from stratgm import graphs
    >>> graphs.nearest_neighbors([[0, 0], [0, 1], [5, 5], [5, 6]], 1).components()
    array([0, 0, 1, 1])
    """
    points = _points(coordinates, metric)
    size = len(points)
    if not isinstance(k, int | np.integer) or not 1 <= k < size:
        raise ValueError(f"k must be an integer from 1 to {size - 1} for {size} points, got {k!r}")
    vertices = vertex_labels(size if labels is None else labels, "labels")
    if len(vertices) != size:
        raise ValueError(f"labels has {len(vertices)} entries, but coordinates has {size} rows")
    found = KDTree(points).query(points, k + 1)[1]
    # Among coincident points, a point need not come first in its own list, or at all.
    own = found == np.arange(size)[:, None]
    own[~own.any(axis=1), -1] = True
    pairs = np.column_stack([np.repeat(np.arange(size), k), found[~own]])
    return Graph(vertices, Graph(size, pairs).edges, weight)


def _points(coordinates: ArrayLike, metric: str) -> np.ndarray:
    """Points whose Euclidean distances are ordered as those of the metric."""
    points = np.asarray(coordinates, dtype=np.float64)
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.size == 0:
        raise ValueError(f"coordinates must have one row per point, got shape {points.shape}")
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise ValueError(f"coordinates has NaN or infinity in row {row}, column {column}")
    if metric == "euclidean":
        return points
    if metric != "great_circle":
        raise ValueError(f"metric must be 'euclidean' or 'great_circle', got {metric!r}")
    if points.shape[1] != 2 or np.abs(points[:, 0]).max() > 90:
        raise ValueError(
            "with metric='great_circle', coordinates must have two columns in degrees: latitude "
            "(-90 to 90), then longitude"
        )
    latitude, longitude = np.radians(points.T)
    radius = np.cos(latitude)
    return np.column_stack(
        [radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)]
    )
