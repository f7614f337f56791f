"""Granger fits without shrinkage: whether they are unique, refits, and residual covariances."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from stratgm._checks import listing
from stratgm._pooling import pooled_mean
from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.kernels._groups import grouped_sums
from stratgm.losses._granger import NULL, GrangerLoss, is_singular, least_squares
from stratgm.losses._lagged_moments import LaggedMoments
from stratgm.penalties._couplings import Coupling


def check_unique(loss: GrangerLoss, coupling: Coupling) -> None:
    """Refuse a fit in which links that no penalty shrinks can grow without changing the loss."""
    ties, (_, n, width) = coupling.ties(diagonal=False), loss.shape
    pooled = np.zeros((ties.max() + 1, width * width))
    for k in loss.moments.chunks():
        used, local = np.unique(ties[k], return_inverse=True)
        grams = loss.gram(k).reshape(len(local), -1)
        pooled[used] += grouped_sums(grams, local, len(used), loss.counts[k])
    pooled = pooled.reshape(-1, width, width)
    singular = [is_singular(pooled[k]) for k in loss.moments.chunks() if k.start < len(pooled)]
    groups = np.flatnonzero(np.concatenate(singular))
    if not len(groups):
        return
    for free in np.unique(~loss.layout._per_column(loss.layout.zeros).reshape(n, width), axis=0):
        if len(bad := groups[is_singular(pooled[groups][:, free][:, :, free])]):
            members = np.flatnonzero(ties == bad[0])
            labels = listing((coupling.graph.labels[k] for k in members.tolist()), len(members))
            whose = "vertex" if len(members) == 1 else "the coupled vertices"
            data = "the data" if len(members) == len(ties) else f"the data of {whose} {labels}"
            raise ValueError(
                f"the coefficients are not determined: {data} has a singular covariance "
                f"({loss.counts[members].sum():g} predicted rows for {free.sum()} coefficients per "
                "variable; too few rows, or columns that depend on each other). "
                "Set alpha above 0, or lower lags."
            )


def pooled_fit(loss: GrangerLoss, weights: Array) -> Array:
    """The one theta that minimises the weighted losses."""
    chunks = list(loss.moments.chunks())
    gram = sum(np.tensordot(weights[k], loss.gram(k), 1) for k in chunks)
    cross = sum(np.tensordot(weights[k], loss.cross(k), 1) for k in chunks)
    return least_squares(np.asarray(gram), np.asarray(cross)).ravel()


def refit(
    loss: GrangerLoss,
    theta: Array,
    selected: Array,
    weights: Array,
    graph: Graph,
    keep_fused: bool,
    variables: list[Any],
) -> Array:
    """Minimise the weighted losses over the ``selected`` links, Booleans (K, n, sources).

    With ``keep_fused``, a link that is equal along an edge stays so. A link that no data sees
    keeps its value.
    """
    n_vertices, n, width = loss.shape
    gram, cross = loss.gram(slice(None)), loss.cross(slice(None))
    sizes = loss.layout.sizes[: selected.shape[2]]
    free = np.repeat(selected, sizes, axis=2)
    A = np.where(free, theta.reshape(loss.shape), 0.0)
    edges = graph.edges[graph.weights > 0] if keep_fused else graph.edges[:0]
    for i in range(n):
        unknown = _unknowns(A[:, i], sizes, edges)
        seen = np.bincount(unknown.ravel(), (weights[:, None] * free[:, i]).ravel()) > 0
        solved = seen[unknown]
        numbers = (np.cumsum(seen) - 1)[unknown]
        if len(edges):
            values, bad = _solve_jointly(gram, cross[:, i], solved, numbers, weights)
        else:
            values, bad = _solve_each(gram, cross[:, i], solved)
        if bad is not None:
            raise ValueError(
                f"the refit is not determined: vertex {graph.labels[bad]!r} has "
                f"{loss.counts[bad]:g} predicted rows for the {solved[bad].sum()} selected "
                f"coefficients of variable {variables[i]!r}, or columns that depend on each other. "
                f"Raise alpha or threshold{'' if keep_fused else ', or set keep_fused=True'}."
            )
        A[:, i][solved] = values[solved]
    return A.reshape(n_vertices, n * width)


def _unknowns(rows: Array, sizes: Array, edges: Array) -> Array:
    """A number for each entry of rows (K, w), shared along edges where its whole link is equal."""
    entries = np.arange(rows.size).reshape(rows.shape)
    if not len(edges):
        return entries
    first, second = edges.T
    same = np.logical_and.reduceat(rows[first] == rows[second], np.cumsum(sizes) - sizes, axis=1)
    same = np.repeat(same, sizes, axis=1)
    ends = entries[first][same], entries[second][same]
    joined = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(rows.size, rows.size))
    return csgraph.connected_components(joined, directed=False)[1].reshape(rows.shape)


def _solve_each(grams: Array, crosses: Array, free: Array) -> tuple[Array, int | None]:
    """One variable's coefficients (K, w), and any vertex where they are not unique."""
    values, sizes = np.zeros(free.shape), free.sum(axis=1)
    for size in np.unique(sizes[sizes > 0]):
        k = np.flatnonzero(sizes == size)[:, None]
        columns = np.nonzero(free[k[:, 0]])[1].reshape(len(k), size)
        gram = grams[k[:, :, None], columns[:, :, None], columns[:, None, :]]
        if (singular := is_singular(gram)).any():
            return values, int(k[singular.argmax(), 0])
        values[k, columns] = least_squares(gram, crosses[k, columns][:, None])[:, 0]
    return values, None


def _solve_jointly(
    grams: Array, crosses: Array, free: Array, numbers: Array, weights: Array
) -> tuple[Array, int | None]:
    """Like `_solve_each`, with one unknown for all entries that have the same number."""
    if not free.any():
        return np.zeros(free.shape), None
    count = numbers[free].max() + 1
    k, a, b = np.nonzero(free[:, :, None] & free[:, None, :])
    entries = weights[k] * grams[k, a, b], (numbers[k, a], numbers[k, b])
    gram = sparse.csc_array(entries, shape=(count, count))
    cross = np.bincount(numbers[free], (weights[:, None] * crosses)[free])
    roots = np.sqrt(np.maximum(gram.diagonal(), np.finfo(float).tiny))
    scaling = sparse.diags_array(1 / roots)
    # A trace of ridge lets the factorisation finish, and its pivots then show what is singular.
    balanced = sparse.csc_array(scaling @ gram @ scaling + NULL / 100 * sparse.eye_array(count))
    options = {"SymmetricMode": True}
    factors = splu(balanced, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    pivots = factors.U.diagonal()[factors.perm_c]
    if pivots.min() <= 100 * NULL * free.shape[1]:
        involved = (free & (numbers == pivots.argmin())).any(axis=1)
        return np.zeros(free.shape), int((involved * weights).argmax())
    return (factors.solve(cross / roots) / roots)[numbers], None


def residual_moments(moments: LaggedMoments, filters: Array) -> Array:
    """Each vertex's mean of ``e e'``, for the errors ``e = filters @ (h - centre)``."""
    every = np.arange(filters.shape[2])
    residual = np.concatenate(
        [filters[k] @ moments[k].block(every, every) @ filters[k].mT for k in moments.chunks()]
    )
    return (residual + residual.mT) / 2


def noise_covariances(residual: Array, counts: Array, noise: str) -> Array:
    """Each vertex's noise covariance, from its mean of ``e e'``; see the option ``noise``."""
    n = residual.shape[1]
    pooled = pooled_mean(counts, residual)
    own = counts > 0
    if noise == "diagonal":
        residual, pooled = residual * np.eye(n), pooled * np.eye(n)
    elif noise == "pooled":
        own[:] = False
    elif noise == "auto":
        own = (counts >= 2 * n) & ~is_singular(residual)
        if counts.sum() < 2 * n or is_singular(pooled):
            pooled = pooled * np.eye(n)
    return np.where(own[:, None, None], residual, pooled)
