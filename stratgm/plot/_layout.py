"""Where the variables go: in an order of clusters, on a circle, or where forces put them.

Every function takes the ties between the variables, (n, n), summed over the networks that are
drawn, so that all panels share one layout.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster import hierarchy
from scipy.sparse import csgraph
from scipy.spatial.distance import squareform

from stratgm._typing import Array

MOST_ON_CIRCLE = 12  # by default
MOST_ORDERED = 500  # beyond this, the best order of the leaves takes too long
CLEAR_PER_VARIABLE = 1.3  # links
STEPS = 300


def ties_of(weights: Array) -> Array:
    """From (K, n, n), between 0 and 1."""
    ties = np.abs(weights).mean(axis=0)
    ties = np.maximum(ties, ties.T)
    return ties / (ties.max() or 1.0)


def least_clear(weights: Array) -> float:
    """The size below which the links of these networks would hide each other."""
    sizes = np.sort(np.abs(weights[weights != 0]))
    entries = 2 if np.array_equal(weights, weights.swapaxes(1, 2)) else 1  # for each link
    room = int(CLEAR_PER_VARIABLE * weights.shape[1] * len(weights) * entries)
    return float(sizes[-room]) if len(sizes) > room else 0.0


def strong_ties(weights: Array) -> Array:
    return ties_of(np.where(np.abs(weights) >= least_clear(weights), weights, 0.0))


def read_groups(groups: Any, nodes: list[Any]) -> tuple[list[Any], Array]:
    """The groups' names, and each variable's number among them."""
    if groups is None:
        return [], np.zeros(len(nodes), np.int64)
    if hasattr(groups, "to_dict") and set(nodes) <= set(groups.index):
        groups = groups.to_dict()
    if isinstance(groups, Mapping):
        if all(isinstance(members, list | set | np.ndarray) for members in groups.values()):
            groups = {node: name for name, members in groups.items() for node in members}
        if missing := [node for node in nodes if node not in groups]:
            raise ValueError(f"groups has no entry for the variable {missing[0]!r}")
        groups = [groups[node] for node in nodes]
    if isinstance(groups, str) or len(groups := list(groups)) != len(nodes):
        raise ValueError(
            f"groups must be a dict, or have a group for each of {len(nodes)} variables"
        )
    names = list(dict.fromkeys(groups))
    return names, np.array([names.index(group) for group in groups])


def cluster_order(ties: Array, group: Array) -> Array:
    """Group by group, with variables side by side that are linked or have the same neighbours."""
    if len(ties) < 3 or not ties.any():
        return np.argsort(group, kind="stable")
    profiles = ties + np.diag(ties.max(axis=1))
    profiles /= np.linalg.norm(profiles, axis=1, keepdims=True) + 1e-300
    distances = squareform(np.clip(1 - profiles @ profiles.T, 0, 1), checks=False)
    tree = hierarchy.linkage(distances, "average", optimal_ordering=len(ties) <= MOST_ORDERED)
    order = hierarchy.leaves_list(tree)
    return order[np.lexsort((~ties[order].any(axis=1), group[order]))]


def circle(order: Sequence[int] | Array) -> Array:
    angles = 2 * np.pi * np.argsort(order) / len(order)
    return np.c_[np.sin(angles), np.cos(angles)]


def by_forces(ties: Array, group: Array) -> Array:
    """Strong links are short, and no two variables are close. The same ties give the same places.

    It minimises the stress of Kamada and Kawai by majorisation. Unlike springs, that keeps lone
    variables and small components near the rest.
    """
    size, together = len(ties), (group[:, None] == group) & bool(group.any())
    if size < 4:
        return circle(range(size))
    lengths = np.where(ties > 0, 1 / np.maximum(ties, 0.05) ** 0.7, 0.0)
    distances = csgraph.shortest_path(sparse.csr_array(lengths), directed=False)
    finite = distances[np.isfinite(distances) & (distances > 0)]
    far = np.quantile(finite, 0.9) if len(finite) else 1.0
    distances = np.minimum(distances, 1.2 * far) / far
    if group.any():
        distances = np.where(together, 0.6 * distances, distances + 0.3)
    weights = 1 / np.where(distances > 0, distances, np.inf) ** 2
    np.fill_diagonal(weights, 0.0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    places = circle(cluster_order(ties, group))
    for _ in range(STEPS):
        pull = weights * distances / (_gaps(places)[1] + 1e-9)
        places = inverse @ (pull.sum(axis=1)[:, None] * places - pull @ places)
    return _spread_out(places / np.abs(places).max())


def _gaps(places: Array) -> tuple[Array, Array]:
    offsets = places[:, None] - places
    return offsets, np.hypot(offsets[..., 0], offsets[..., 1])


def _spread_out(places: Array) -> Array:
    """Fill the disc more evenly, and leave room for the names."""
    places = places - np.median(places, axis=0)
    radii = np.hypot(*places.T) + 1e-9
    even = np.sqrt((np.argsort(np.argsort(radii)) + 0.5) / len(places))
    places = places * (0.3 / radii.max() + 0.7 * even / radii)[:, None]
    least = 1.35 / np.sqrt(len(places))
    for _ in range(STEPS // 5):
        offsets, gaps = _gaps(places)
        overlap = np.maximum(least - gaps, 0.0) / (gaps + 1e-9)
        places = places + 0.3 * np.einsum("ij,ijk->ik", overlap, offsets)
    places -= (places.max(axis=0) + places.min(axis=0)) / 2
    return places / np.abs(places).max(axis=0).clip(0.7 * np.abs(places).max())


def places_for(positions: Any, nodes: list[Any], ties: Array, group: Array) -> tuple[Array, bool]:
    """The coordinates (n, 2), and whether they are on a circle."""
    if positions is None:
        positions = "circle" if len(nodes) <= MOST_ON_CIRCLE else "force"
    if not isinstance(positions, str):
        return given_places(positions, nodes), False
    if positions == "force":
        return by_forces(ties, group), False
    if positions != "circle":
        raise ValueError(f"positions must be 'circle', 'force' or coordinates, not {positions!r}")
    is_few = len(nodes) <= MOST_ON_CIRCLE
    return circle(np.argsort(group, kind="stable") if is_few else cluster_order(ties, group)), True


def given_places(positions: Any, nodes: list[Any]) -> Array:
    if hasattr(positions, "loc") and set(nodes) <= set(positions.index):
        positions = positions.loc[nodes]
    if isinstance(positions, Mapping):
        if missing := [node for node in nodes if node not in positions]:
            raise ValueError(f"positions has no entry for the variable {missing[0]!r}")
        positions = [positions[node] for node in nodes]
    places = np.asarray(positions, dtype=float)
    if places.shape != (len(nodes), 2) or not np.isfinite(places).all():
        raise ValueError(
            f"positions must have a finite x and y for each of {len(nodes)} variables, and has the "
            f"shape {places.shape}; of three coordinates, choose two"
        )
    return places
