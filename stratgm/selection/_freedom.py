"""Degrees of freedom of a fit.

Without smooth penalties they are the number of free values: zeros do not count, and fused entries
count once. With H the Hessian of the weighted losses and Q that of the Laplacian and ridge terms,
both restricted to the free values, they are ``trace(inv(H + Q) H)``.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from stratgm._typing import Array
from stratgm.graphs._laplacian import LaplacianSystems
from stratgm.losses._base import defines, typical_curvature
from stratgm.penalties._eigen import EigenCoupling
from stratgm.selection._structure import Structure, smoothing
from stratgm.solver._problem import Problem

EXACT_UP_TO = 1000  # free values; more are estimated from random probes
N_PROBES = 8
STEP = 1e-5  # of a finite difference, relative to the parameter
FLAT = 1e-9  # a direction with this share of the typical curvature is not determined


def degrees_of_freedom(theta: Array, problem: Problem, structure: Structure) -> float:
    layout = problem.loss.layout
    ridge = layout._per_column(problem.link_terms.ridge)
    smooth = smoothing(problem.coupling)
    is_smoothed = smooth is not None
    if not structure.size or not (is_smoothed or ridge.any()):
        seen = np.broadcast_to((problem.weights > 0)[:, None], theta.shape)
        return float(np.count_nonzero(structure.gather(seen)))

    n_vertices = len(theta)
    laplacian = sparse.csr_array((n_vertices, n_vertices))
    if is_smoothed:
        laplacian = problem.coupling.graph.laplacian()
    typical = problem.weights * typical_curvature(problem.loss, theta)
    hessian = _hessian(problem, theta, typical)
    ridge = ridge + FLAT * typical.mean() * layout._column_metric
    if isinstance(smooth, EigenCoupling):
        span = _Span(smooth.basis, structure.groups.max(axis=0) >= 0)
        if span.size > EXACT_UP_TO:
            return _estimate(hessian, laplacian, ridge, span, lambda z: z)
        directions = [span.scatter(unit) for unit in np.eye(span.size)]
        H = np.array([span.gather(hessian(z)) for z in directions])
        Q = np.array([span.gather(laplacian @ z + ridge * z) for z in directions])
        return float(np.trace(np.linalg.solve(H + Q, H)))
    if structure.size <= EXACT_UP_TO:
        return _exact(hessian, laplacian, ridge, structure)
    return _estimate(hessian, laplacian, ridge, structure, _preconditioner(problem, typical))


class _Span:
    """An eigen-stratified model's free values: m for each column that is not zero throughout."""

    def __init__(self, basis: Array, columns: Array) -> None:
        self.basis, self.columns = basis, columns
        self.size = basis.shape[1] * int(columns.sum())

    def gather(self, entries: Array) -> Array:
        return (self.basis.T @ entries[:, self.columns]).ravel()

    def scatter(self, values: Array) -> Array:
        theta = np.zeros((len(self.basis), len(self.columns)))
        theta[:, self.columns] = self.basis @ values.reshape(self.basis.shape[1], -1)
        return theta


def weighted_gradient(problem: Problem, theta: Array) -> Array:
    """The gradient of the weighted losses. A loss that has none gives it through its prox."""
    loss = problem.loss
    with np.errstate(all="ignore"):
        if defines(loss, "gradient"):
            gradient = loss.gradient(theta)
        else:
            step = 1e-3 / typical_curvature(loss, theta)
            moved = theta - loss.take(slice(None)).prox(theta, step, 1e-12)
            gradient = moved * loss.layout._column_metric / step[:, None]
        return np.where(np.isfinite(gradient), gradient, 0.0) * problem.weights[:, None]


def _hessian(problem: Problem, theta: Array, typical: Array) -> Callable[[Array], Array]:
    """The product with H, by central differences. Each vertex gets its own step."""
    root = np.sqrt(problem.loss.layout._column_metric)
    reach = np.sqrt(problem.weights / np.where(typical > 0, typical, 1.0))
    size = np.maximum(np.abs(theta * root).max(axis=1), reach)

    def product(direction: Array) -> Array:
        length = np.abs(direction * root).max(axis=1)
        step = (STEP * np.where(size > 0, size, 1.0) / np.where(length > 0, length, 1.0))[:, None]
        ahead, behind = (weighted_gradient(problem, theta + s * direction) for s in (step, -step))
        return (ahead - behind) / (2 * step)

    return product


def _exact(
    hessian: Callable[[Array], Array], laplacian: sparse.csr_array, ridge: Array, free: Structure
) -> float:
    groups, size = free.groups, free.size
    H, Q = np.zeros((size + 1, size + 1)), np.zeros((size + 1, size + 1))  # index -1 is discarded
    edges = laplacian.tocoo()
    for j in np.flatnonzero((groups >= 0).any(axis=0)):
        direction = np.zeros(groups.shape)
        direction[:, j] = 1.0  # H is block diagonal, so one product serves all vertices
        np.add.at(H, (groups, groups[:, j, None]), hessian(direction))
        np.add.at(Q, (groups[edges.row, j], groups[edges.col, j]), edges.data)
        np.add.at(Q, (groups[:, j], groups[:, j]), ridge[j])
    H = (H + H.T)[:size, :size] / 2
    return float(np.trace(np.linalg.solve(H + Q[:size, :size], H)))


def _estimate(
    hessian: Callable[[Array], Array],
    laplacian: sparse.csr_array,
    ridge: Array,
    free: Structure | _Span,
    precondition: Callable[[Array], Array],
) -> float:
    """Hutchinson's estimate. Every call has the same probes, so that candidates differ smoothly."""

    def operator(function: Callable[[Array], Array]) -> LinearOperator:
        shape = free.size, free.size
        return LinearOperator(shape, lambda v: free.gather(function(free.scatter(v))), dtype=float)

    system = operator(lambda z: hessian(z) + laplacian @ z + ridge * z)
    rng, total = np.random.default_rng(0), 0.0
    shape = laplacian.shape[0], len(ridge)
    members = free.gather(np.ones(shape)) if isinstance(free, Structure) else 1.0
    for _ in range(N_PROBES):
        signs = free.gather(rng.choice([-1.0, 1.0], shape))
        probe = signs / np.sqrt(members)  # of unit variance
        image = free.gather(hessian(free.scatter(probe)))
        total += probe @ cg(system, image, rtol=1e-4, maxiter=300, M=operator(precondition))[0]
    return float(np.clip(total / N_PROBES, 0.0, free.size))


def _preconditioner(problem: Problem, typical: Array) -> Callable[[Array], Array]:
    layout, graph = problem.loss.layout, problem.coupling.graph
    shifts = typical * np.median(layout.metric) + np.median(problem.link_terms.ridge)
    shifts = np.maximum(shifts, 1e-3 * shifts.mean())
    if smoothing(problem.coupling) is None:
        return lambda z: z / shifts[:, None]
    return LaplacianSystems(graph, layout.size).prepare(graph.weights, shifts).precondition
