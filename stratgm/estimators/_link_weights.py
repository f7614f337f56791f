"""Factors on ``alpha`` by link: those that the user gives, and those that a fit finds itself.

The lasso shrinks a strong link by as much as a weak one, and then lets false links in to make up
for that. The adaptive penalty lowers the weight of each link by its size in the fit before (Zou
2006; Candes, Wakin and Boyd 2008). Links that are zero keep the weight 1, so ``alpha`` keeps its
scale and a link that was missed can still come in.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._inputs import as_frame
from stratgm.losses._base import Loss, typical_curvature
from stratgm.losses._regrouped import RegroupedLoss
from stratgm.penalties._separable import link_norms
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution, Start
from stratgm.solver._solve import minimize

REWEIGHTINGS = 2


def check_link_weights(link_weights: Any) -> None:
    if isinstance(link_weights, str) and link_weights != "adaptive":
        raise ValueError(
            "link_weights must be 'adaptive', None, or an array of shape (n, n) or (K, n, n), "
            f"not {link_weights!r}"
        )


def with_link_weights(
    problem: Problem, link_weights: Any, nodes: list[Any], directed: bool, diagonal: bool
) -> Problem:
    """``nodes`` are those of the network, and ``diagonal`` says whether alpha applies there."""
    if isinstance(link_weights, str):
        return replace(problem, methods=(reweight, *problem.methods))
    layout, terms = problem.loss.layout, problem.link_terms
    matrices = _read(link_weights, nodes, len(problem.weights))
    factors = _by_link(matrices, problem.loss, directed)
    factors = np.where(layout.diagonal & (not diagonal), 1.0, factors)
    if (factors == factors[0]).all():
        factors = factors[0]  # which the faster methods can take
    is_held = np.isinf(factors) | np.isinf(terms.thresholds)
    thresholds = np.where(is_held, 0.0, factors) * np.where(is_held, 0.0, terms.thresholds)
    thresholds[is_held] = np.inf
    terms = replace(terms, thresholds=thresholds, sparse=bool(thresholds.any()))
    return replace(problem, link_terms=terms)


def held_links(link_weights: Any, nodes: list[Any], n_vertices: int, directed: bool) -> Array:
    """The links that infinite weights hold at zero by vertex, shape (1, n, n) or (K, n, n)."""
    if link_weights is None or isinstance(link_weights, str):
        return np.zeros((1, len(nodes), len(nodes)), bool)
    held = np.isinf(_read(link_weights, nodes, n_vertices))
    return held if directed else held | held.mT


def _read(link_weights: Any, nodes: list[Any], n_vertices: int) -> Array:
    """Shape (1, n, n) or (K, n, n)."""
    n, frame = len(nodes), as_frame(link_weights)
    try:
        matrices = np.asarray(link_weights if frame is None else frame.to_numpy(), dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"link_weights must hold numbers, not {link_weights!r}") from None
    if matrices.shape not in ((n, n), (n_vertices, n, n)):
        raise ValueError(
            f"link_weights has shape {matrices.shape}, but the networks have {n} nodes and there "
            f"are {n_vertices} vertices; give ({n}, {n}) or ({n_vertices}, {n}, {n})"
        )
    if frame is not None and nodes != list(range(n)):
        columns = list(frame.columns)
        rows = list(getattr(link_weights, "index", ()))
        rows = rows if set(rows) == set(columns) else columns
        if set(columns) != set(nodes):
            raise ValueError(f"link_weights has the columns {columns}, but the nodes are {nodes}")
        matrices = matrices[np.ix_(*([names.index(v) for v in nodes] for names in (rows, columns)))]
    if len(bad := np.argwhere(~(matrices >= 0))):
        raise ValueError(
            f"link_weights must not be negative or NaN, but has {matrices[tuple(bad[0])]} at "
            f"{bad[0].tolist()}; 0 leaves a link free, and inf holds it at zero"
        )
    return matrices.reshape(-1, n, n)


def _by_link(matrices: Array, loss: Loss, directed: bool) -> Array:
    """In the order of every network's layout. Links that join no two nodes keep the factor 1.

    Directed links run row by row, each row ending with any inputs. Undirected ones are the
    diagonal and then the upper triangle, whose links stand for (i, j) and (j, i) alike.
    """
    count, n, _ = matrices.shape
    factors = np.ones((count, len(loss.layout.sizes)))
    if directed and isinstance(loss, RegroupedLoss):  # its inputs come last
        factors[:, : n * n] = matrices.reshape(count, -1)
    elif directed:
        factors.reshape(count, n, -1)[:, :, :n] = matrices
    else:
        i, j = (np.r_[np.arange(n), upper] for upper in np.triu_indices(n, 1))
        factors[:, : len(i)] = (matrices[:, i, j] + matrices[:, j, i]) / 2
    return factors


def reweight(problem: Problem, start: Start, options: SolveOptions) -> Solution | None:
    """A method. A link of norm b gets the weight ``s / (s + b)``, if the lasso shrinks it by s."""
    loss, terms = problem.loss, problem.link_terms
    plain = np.where(np.isfinite(terms.thresholds), terms.thresholds, 0.0)
    if not plain.any():
        return None
    aside = replace(options.aside(options.tol, options.max_iter), keep_state=True)
    solution = minimize(problem, start, aside)
    # From the data alone, so that the weights do not depend on the start.
    curvature = np.mean(problem.weights * typical_curvature(loss, loss.start()))
    shrinkage = np.where(plain > 0, plain / (curvature * loss.layout.metric), 1.0)
    for left in reversed(range(REWEIGHTINGS)):
        factors = shrinkage / (shrinkage + link_norms(solution.theta, loss.layout))
        thresholds = terms.thresholds * (factors if len(factors) > 1 else factors[0])
        weighted = replace(problem, link_terms=replace(terms, thresholds=thresholds))
        solution = minimize(weighted, solution, aside if left else options)
    return solution
