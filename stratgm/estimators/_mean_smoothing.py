"""``center="auto"``: the strata's means, smoothed over the graph as cross-validation chooses.

With N the diagonal matrix of counts, the smoothed means solve

    (N + s (L + e I)) mu = N means,

where the small e draws every vertex to the pooled mean, which is 0 here. The strength s
minimises the generalised cross-validation error of Craven and Wahba. That needs only the
vertices' counts, means and the spread around them.
"""

import numpy as np

from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.graphs._systems import LaplacianSystems

EXACT_TRACE_UP_TO = 64  # vertices; the degrees of freedom of more come from random probes
PROBE_ENTRIES = 4096  # a probe's relative error falls with the number of its entries
STEP = np.sqrt(10.0)
COARSE_FROM = 20_000  # vertices, where solves are dear and the error is flat around its least
PATIENCE = 0.05  # the search ends once the log error has risen this far above its least
ACCURACY = 1e-3


def smooth_means(graph: Graph, counts: Array, means: Array, squares: Array) -> Array:
    """``means`` (K, n) are relative to the pooled mean; ``squares`` (n,) is the spread within."""
    n_vertices, total = len(counts), counts.sum()
    best = np.zeros_like(means)
    if np.count_nonzero(counts) < 2:
        return best
    unit = np.sqrt((squares + counts @ np.abs(means) ** 2) / total)
    data = np.ascontiguousarray(means / unit).view(float)  # complex columns become two real ones
    width, spread = data.shape[1], squares / unit**2
    probes = _probes(n_vertices) * np.sqrt(counts)[:, None]
    rhs = np.hstack([counts[:, None] * data, probes])

    def error(smoothed: Array, freedom: float) -> float:
        missed = (counts @ (data - smoothed) ** 2).reshape(len(unit), -1).sum(axis=1)
        return float(np.log(spread + missed + 1e-300).mean() - 2 * np.log1p(-freedom / total))

    least = error(np.zeros_like(data), min(1.0, total / 2))
    positive = graph.weights[graph.weights > 0]
    weakest, strongest = (positive.min(), positive.max()) if len(positive) else (1.0, 1.0)
    pull = weakest / n_vertices**2  # below the least positive eigenvalue of L
    if graph.components().any():
        pull = weakest / n_vertices  # components can borrow from each other in no other way
    systems = LaplacianSystems(graph, rhs.shape[1])
    solution = np.zeros_like(rhs)
    strength = 10 * total / n_vertices / max(pull, weakest * 1e-5)
    while strength * strongest > 1e-4 * counts[counts > 0].min():
        system = systems.prepare(strength * graph.weights, counts + strength * pull)
        solution = system.solve(rhs, solution, ACCURACY * np.sqrt(n_vertices))
        freedom = np.vdot(probes, solution[:, width:])
        # The pooled mean was fitted first. It counts as far as this smoother does not refit it.
        freedom += strength * pull / (strength * pull + total / n_vertices)
        if freedom > total / 2:  # the residuals would be too small to estimate their covariance
            break
        found = error(solution[:, :width], freedom)
        if found < least:
            least, best = found, solution[:, :width].copy().view(means.dtype) * unit
        elif found > least + PATIENCE and freedom > 0.1 * np.count_nonzero(counts):
            break
        strength /= STEP if n_vertices < COARSE_FROM else STEP**2
    return best


def _probes(n_vertices: int) -> Array:
    """Columns P for which ``trace(P' A P)`` is, or estimates, the trace of A."""
    if n_vertices <= EXACT_TRACE_UP_TO:
        return np.eye(n_vertices)
    n_probes = int(np.clip(PROBE_ENTRIES // n_vertices, 1, 32)) + 1
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (n_vertices, n_probes))
    return signs / np.sqrt(n_probes)
