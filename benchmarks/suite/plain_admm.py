"""The ADMM of Tuck and Boyd, "Fitting Laplacian regularized stratified Gaussian models".

It is their Algorithm 2.1, vectorised over vertices and entries: three proximal steps and a fixed
rho. Two things are kinder than the paper. It starts from the pooled estimate instead of zero, and
besides their diagonally preconditioned conjugate gradients it tries one sparse factorisation.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from suite.case import ByIteration
from suite.gaussian import Gaussian

# Each linear solve cuts the residual of its warm start by this factor.
CG_REDUCTION = 0.1


def plain_admm(problem: Gaussian, rho: float, seconds: float) -> ByIteration:
    """The variants search around ``rho`` in factors of 2."""

    settings = (1, "LU"), (1, "CG"), (0.5, "LU"), (2, "LU"), (0.25, "LU"), (4, "LU")
    variants = [{"rho": rho * factor, "solve": solve} for factor, solve in settings]
    run = functools.partial(_iterate, problem)
    return ByIteration("plain ADMM", run, variants=variants, seconds=seconds)


def _iterate(problem: Gaussian, observe: Callable[..., None], rho: float, solve: str) -> None:
    n_vertices, n = len(problem.graph), problem.X.shape[1]
    steps = problem.weights[:, None] / rho
    pull = steps[:, :, None] * problem.covariances()
    shrink = problem.trace / rho * np.eye(n)
    threshold = problem.alpha / rho * (1 - np.eye(n))
    laplacian = problem.strength / (2 * rho) * problem.graph.laplacian()
    system = sparse.csr_array(laplacian + sparse.eye_array(n_vertices))
    factors = splu(system.tocsc(), "MMD_AT_PLUS_A", 0.0) if solve == "LU" else None

    # The linear systems are solved for one triangle only.
    rows, cols = np.triu_indices(n)
    upper, mirror = rows * n + cols, np.empty((n, n), int)
    mirror[rows, cols] = mirror[cols, rows] = np.arange(len(rows))
    pooled = steps.mean() * np.linalg.inv(pull.mean(axis=0) + shrink)
    consensus = np.tile(pooled, (n_vertices, 1, 1))
    triangle = np.tile(pooled[rows, cols], (n_vertices, 1))
    loss_dual, local_dual = np.zeros((2, n_vertices, n, n))

    while True:
        values, vectors = np.linalg.eigh(consensus - loss_dual - pull)
        vectors *= np.sqrt((values + np.sqrt(values**2 + 4 * steps)) / 2)[:, None, :]
        fitted = vectors @ vectors.transpose(0, 2, 1)
        local = consensus - local_dual - shrink
        if problem.alpha:
            local -= np.clip(local, -threshold, threshold)
        loss_dual += fitted
        local_dual += local
        target = (loss_dual + local_dual).reshape(n_vertices, -1).take(upper, axis=1) / 2
        if factors is None:
            _conjugate_gradients(system, target, triangle)
        else:
            triangle = factors.solve(target)
        consensus = triangle.take(mirror, axis=1)
        loss_dual -= consensus
        local_dual -= consensus
        observe(fitted, local, consensus)


def _conjugate_gradients(system: sparse.csr_array, target: np.ndarray, x: np.ndarray) -> None:
    """Improve ``x`` in place. The columns share the matrix, so they also share the step sizes."""
    inverse_diagonal = 1 / system.diagonal()[:, None]
    residual = target - system @ x
    direction = inverse_diagonal * residual
    size = np.vdot(residual, direction)
    enough = CG_REDUCTION**2 * size
    while size > enough:
        image = system @ direction
        step = size / np.vdot(direction, image)
        x += step * direction
        residual -= step * image
        scaled = inverse_diagonal * residual
        size, previous = np.vdot(residual, scaled), size
        direction *= size / previous
        direction += scaled
