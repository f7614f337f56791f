"""The least weight of the link norm at which links stay zero.

Let g be the gradient of the smooth terms at a point whose links are zero. The point is optimal
if the coupling has a subgradient that brings every link of g within ``alpha * weight``. For the
fused and network couplings that subgradient is a flow along the edges, within their capacities.
Links of g and of a flow are measured in the dual of the layout's norm.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.losses._layout import Layout
from stratgm.penalties._couplings import Coupling, Fused, Group, Network
from stratgm.penalties._separable import link_norms, links_prox

ACCURACY = 1e-6
ROUNDS, STEPS = 200, 50
BISECTIONS = 60


def least_alpha(
    gradient: Array, theta: Array | None, layout: Layout, links: Array, coupling: Coupling
) -> float:
    """The least alpha that holds the ``links`` (Booleans) at zero, from above.

    ``theta`` is the optimum with those links at zero, and ``gradient`` that of the weighted
    losses there. Without theta, the result for the network coupling is an upper bound.
    """
    links = links & ~layout.zeros
    if not links.any():
        return 0.0
    held = layout._take(np.flatnonzero(links))
    sizes, weights = held.sizes, held.weights
    g = gradient[:, layout._per_column(links)] / np.repeat(weights, sizes)
    graph = coupling.graph
    if isinstance(coupling, Group):
        return _with_group(g, held, coupling.strength * ~layout.diagonal[links])
    if isinstance(coupling, Fused):
        fused = coupling.diagonal | ~layout.diagonal[links]
        return _with_fused(g, held, graph, 1.0 * fused)
    if isinstance(coupling, Network) and theta is not None:
        rest = layout._per_column(~links & ~layout.zeros)
        spare = _spare_capacity(gradient[:, rest], theta[:, rest], graph)
        return _with_network(g * np.repeat(weights, sizes), held, graph, spare)
    return float(dual_norms(g, held).max())


def _norms(a: Array, sizes: Array) -> Array:
    return np.sqrt(np.add.reduceat(a * a, np.cumsum(sizes) - sizes, axis=1))


def _clipped(a: Array, sizes: Array, radii: Array) -> Array:
    """Each link of each row projected on a ball."""
    norms = _norms(a, sizes)
    factors = np.divide(radii, norms, out=np.ones_like(norms), where=norms > radii)
    return a * np.repeat(factors, sizes, axis=1)


def dual_norms(a: Array, layout: Layout) -> Array:
    """The duals of `link_norms`."""
    if layout.norm == 2:
        return _norms(a, layout.sizes)
    combine = np.maximum if layout.norm == 1 else np.add
    return combine.reduceat(np.abs(a) / layout.entry_weights, layout._starts[:-1], axis=1)


def _beyond(a: Array, layout: Layout, by_row: Array | float, by_link: Array | float = 1.0) -> Array:
    """What each link has outside the dual ball of radius ``by_row * by_link``."""
    radii = np.full(len(a), by_row), np.full(len(layout.sizes), by_link)
    return links_prox(np.ascontiguousarray(a), layout, *radii)


def _with_group(g: Array, layout: Layout, strength: Array) -> float:
    low, high = 0.0, float(dual_norms(g, layout).max())
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        excess = _norms(_beyond(g, layout, middle), layout.sizes)
        if (np.linalg.norm(excess, axis=0) <= strength).all():
            high = middle
        else:
            low = middle
    return high if low else 0.0


def _incidence(graph: Graph) -> sparse.csr_array:
    """The matrix (E, K) of differences along the edges."""
    rows = np.repeat(np.arange(graph.n_edges), 2)
    signs = np.tile([1.0, -1.0], graph.n_edges)
    return sparse.csr_array((signs, (rows, graph.edges.ravel())), (graph.n_edges, len(graph)))


class _Flow:
    """Accelerated projected gradient on ``|excess(g + D' flow)|^2 / 2``."""

    def __init__(self, g: Array, graph: Graph) -> None:
        self.g, self.D = g, _incidence(graph)
        self.divergence = sparse.csr_array(self.D.T)
        self.step = 1 / np.bincount(graph.edges.ravel())[graph.edges].sum(axis=1).max()
        self.flow = self.ahead = np.zeros((graph.n_edges, g.shape[1]))
        self.age = 0

    def improve(self, excess: Callable[[Array], Array], project: Callable[[Array], Array]) -> Array:
        """Take some steps, and return ``g + D' flow``."""
        for _ in range(STEPS):
            slope = self.D @ excess(self.g + self.divergence @ self.ahead)
            new = project(self.ahead - self.step * slope)
            move = new - self.flow
            self.age = 0 if np.vdot(self.ahead - new, move) > 0 else self.age + 1
            self.flow, self.ahead = new, new + self.age / (self.age + 3) * move
        return self.g + self.divergence @ self.flow

    def keep(self, columns: Array) -> None:
        self.g, self.flow, self.ahead = (a[:, columns] for a in (self.g, self.flow, self.ahead))


def _with_fused(g: Array, layout: Layout, graph: Graph, fused: Array) -> float:
    """Any flow bounds alpha from above, and any direction x from below.

    The lower bound is ``(g . x - coupling(x)) / P(x)``. With the excess over the last lower bound
    as x, it is a Newton step. Links whose upper bound falls below it are done with.
    """
    flow = _Flow(g, graph)
    upper = dual_norms(g, layout).max(axis=0)
    lower = float(dual_norms(g.mean(axis=0, keepdims=True), layout).max())
    floor, settled = ACCURACY**2 * upper.max(), lower

    def excess(a: Array) -> Array:
        return _beyond(a, layout, lower)

    def within_capacity(a: Array) -> Array:
        return a - _beyond(a, layout, graph.weights, fused)

    for _ in range(ROUNDS):
        open_ = upper > lower * (1 + ACCURACY) + floor
        settled = max(settled, upper[~open_].max(initial=0.0))
        if not open_.any():
            break
        flow.keep(layout._per_column(open_))
        layout, upper, fused = layout._take(np.flatnonzero(open_)), upper[open_], fused[open_]
        left = flow.improve(excess, within_capacity)
        upper = np.minimum(upper, dual_norms(left, layout).max(axis=0))
        x = excess(left)
        gain = np.add.reduceat((flow.g * x).sum(axis=0), layout._starts[:-1])
        gain -= fused * (graph.weights @ link_norms(flow.D @ x, layout))
        size = link_norms(x, layout).sum(axis=0)
        lower = (gain[size > 0] / size[size > 0]).max(initial=lower)
    return float(upper.max(initial=settled))


def _spare_capacity(g: Array, theta: Array, graph: Graph) -> Array:
    """What is left of each edge's capacity once a flow has balanced g, the other links' gradient.

    That flow is unique if the graph has no cycle. Otherwise another might leave more.
    """
    if not g.shape[1]:
        return graph.weights
    D, whole = _incidence(graph), np.array([g.shape[1]])
    changes = D @ theta
    distances = _norms(changes, whole)
    g = g + D.T @ (changes * graph.weights[:, None] / np.where(distances > 0, distances, 1.0))
    capacity = graph.weights[:, None] * (distances == 0)
    flow = _Flow(g, graph)
    for _ in range(ROUNDS):
        before = flow.flow
        flow.improve(lambda a: a, partial(_clipped, sizes=whole, radii=capacity))
        if np.abs(flow.flow - before).max() <= ACCURACY * np.abs(flow.flow).max():
            break
    return np.sqrt(np.maximum(capacity**2 - _norms(flow.flow, whole) ** 2, 0.0))[:, 0]


def _with_network(g: Array, layout: Layout, graph: Graph, capacity: Array) -> float:
    """As `_with_fused`, but all links share each edge's capacity."""
    flow, whole, weights = _Flow(g, graph), np.array([g.shape[1]]), layout.weights
    upper = float((dual_norms(g, layout) / weights).max())
    lower = float((dual_norms(g.mean(axis=0, keepdims=True), layout) / weights).max())
    floor = ACCURACY**2 * upper

    def excess(a: Array) -> Array:
        return _beyond(a, layout, lower, weights)

    for _ in range(ROUNDS):
        if upper <= lower * (1 + ACCURACY) + floor:
            break
        left = flow.improve(excess, partial(_clipped, sizes=whole, radii=capacity[:, None]))
        upper = min(upper, float((dual_norms(left, layout) / weights).max()))
        x = excess(left)
        if size := (link_norms(x, layout) @ weights).sum():
            lower = max(lower, (np.vdot(g, x) - capacity @ _norms(flow.D @ x, whole)[:, 0]) / size)
    return upper
