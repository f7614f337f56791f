"""Hidden factors: the method that fits the low-rank part, and what is read from that part.

The problem stays that of the sparse part theta, with L riding along in the solution. So links,
blocks, weights and refits need to know nothing of L.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from stratgm._typing import Array
from stratgm.data._mean_smoothing import probes
from stratgm.estimators._full_solution import FullSolution
from stratgm.graphs import Graph
from stratgm.graphs._laplacian import LaplacianSystems
from stratgm.losses._latent import paired
from stratgm.losses._regrouped import RegroupedLoss
from stratgm.solver._latent import with_low_rank
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution, Start
from stratgm.solver._solve import minimize

NEGLIGIBLE = 1e-9  # a factor that adds less than this share to any variance is rounding


@dataclass(frozen=True, eq=False)
class HiddenFactors:
    """A method, and the last: the problem with L goes to ADMM."""

    price: float
    graph: Graph  # with latent_strength multiplied into its weights

    def __call__(self, problem: Problem, start: Start, options: SolveOptions) -> Solution:
        loss = problem.loss
        regrouped = loss if isinstance(loss, RegroupedLoss) else None
        if isinstance(start, Solution):
            full = FullSolution.of(start)
            low_rank = 0 * full.theta if full.low_rank is None else full.low_rank
            low_rank = regrouped.from_inner(low_rank) if regrouped else low_rank
            start = replace(full, theta=paired(full.theta, low_rank), _state=full.paired_state)
        elif start is not None:
            start = paired(start, 0 * start)
        solution = minimize(with_low_rank(problem, self.price, self.graph), start, options)
        theta, low_rank = solution.theta[:, ::2].copy(), solution.theta[:, 1::2].copy()
        return FullSolution.of(
            solution,
            theta=theta,
            low_rank=regrouped.to_inner(low_rank) if regrouped else low_rank,
            _state=None,
            paired_state=solution._state,
        )


def factors(sparse: Array, low_rank: Array, scale: Array) -> tuple[Array, Array]:
    """The ranks, and the loadings B with ``inv(sparse - low_rank) = inv(sparse) + B B'``.

    B has shape (K, n, greatest rank). Its columns, in units of ``scale``, are orthogonal, in
    falling order of size, and have a positive sum.
    """
    units = np.outer(scale, scale)
    parts = [_loadings(*own) for own in zip(sparse * units, low_rank * units, strict=True)]
    ranks = np.array([own.shape[1] for own in parts])
    loadings = np.zeros((*sparse.shape[:2], ranks.max()), sparse.dtype)
    for padded, own in zip(loadings, parts, strict=True):
        padded[:, : own.shape[1]] = own
    loadings = loadings @ np.linalg.eigh(_adjoint(loadings) @ loadings).eigenvectors[..., ::-1]
    sums = loadings.sum(axis=1, keepdims=True)
    signs = np.where(sums == 0, 1.0, sums.conj()) / np.where(sums == 0, 1.0, np.abs(sums))
    is_factor = np.arange(ranks.max()) < ranks[:, None, None]
    return ranks, np.where(is_factor, loadings * signs * scale[:, None], 0.0)


def _loadings(sparse: Array, low_rank: Array) -> Array:
    """One vertex's. A pivoted Cholesky factor of L leaves a problem of the size of its rank."""
    (pstrf,) = lapack.get_lapack_funcs(("pstrf",), (low_rank,))
    triangle, order, rank, _ = pstrf(low_rank, lower=True)
    factor = np.tril(triangle[:, :rank])[np.argsort(order)]
    solved = np.linalg.solve(sparse, factor)
    shares, vectors = np.linalg.eigh(_adjoint(factor) @ solved)
    kept = shares > NEGLIGIBLE
    return solved @ vectors[:, kept] / np.sqrt(np.maximum(1 - shares[kept], np.finfo(float).eps))


def low_rank_freedom(
    ranks: Array, low_rank: Array, covariance: Array, weights: Array, graph: Graph
) -> float:
    """The dimension of the matrices of these ranks, less what smoothing on ``graph`` takes.

    Smoothing is taken to act on all directions as on one of typical curvature. The matrices are in
    the solver's units.
    """
    n = low_rank.shape[1]
    sizes = n * ranks - ranks * (ranks - 1) / 2
    sizes = (2 * sizes - ranks if np.iscomplexobj(low_rank) else sizes) * (weights > 0)
    if not graph.weights.any() or not sizes.any():
        return float(sizes.sum())
    along = np.vdot(covariance, low_rank).real / np.einsum("kii->", low_rank).real
    curvature = weights * along * np.einsum("kii->ki", covariance).real.mean(axis=1)
    signs = probes(len(ranks)) * np.sqrt(sizes * curvature)[:, None]
    shifts = curvature + NEGLIGIBLE * curvature.max()
    system = LaplacianSystems(graph, signs.shape[1]).prepare(graph.weights, shifts)
    return float(np.vdot(signs, system.solve(signs)))


def factor_range(
    name: str, covariances: Array, weights: Array, counts: Array
) -> tuple[float, float, float]:
    """The low end, start and high end of a search for ``latent`` or ``latent_strength``.

    A factor enters where the sparse part leaves more variance than its price along a direction.
    Noise alone leaves about ``2 sqrt(n / N)`` of the typical variance.
    """
    n, variance = covariances.shape[1], np.einsum("k,kii", weights, covariances).real
    variance /= n * weights.sum()
    if name == "latent_strength":
        curvature = float(weights.mean() * variance**2)
        return curvature / 100, curvature, 1e4 * curvature
    noise = float(weights.mean() * variance * 2 * np.sqrt(n / counts[counts > 0].mean()))
    top = float((weights * np.linalg.eigvalsh(covariances)[:, -1]).max())
    return min(noise, top) / 30, min(noise, top / 2), top


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)
