"""The shared objective written out in CVXPY, independently of the package."""

import warnings

import cvxpy as cp
import numpy as np

COUPLINGS = ["laplacian", "fused", "network", "group", None]


def loss_weights(counts, weighting="proportional"):
    counts = np.asarray(counts, float)
    return {
        "proportional": counts * len(counts) / counts.sum(),
        "count": counts,
        "equal": 1.0 * (counts > 0),
    }[weighting]


def shared_terms(links, is_diagonal, graph, options, norm=2):
    """``alpha * P + strength * coupling``.

    ``links[k]`` is an expression of shape (n_links, entries per link) that holds all of vertex
    k's parameter. ``options`` are the estimator's, as from ``get_params``.
    """
    off, every = np.flatnonzero(~np.asarray(is_diagonal)), np.arange(len(is_diagonal))

    def link_norm(theta, diagonal):
        return cp.sum(cp.norm(theta[every if diagonal else off], norm, axis=1))

    total = options["alpha"] * sum(link_norm(x, options["penalize_diagonal"]) for x in links)
    if options["coupling"] == "group":
        stacked = cp.hstack([theta[off] for theta in links])
        return total + options["strength"] * cp.sum(cp.norm(stacked, 2, axis=1))
    along_edge = {
        "laplacian": lambda change: cp.sum_squares(change) / 2,
        "fused": lambda change: link_norm(change, options["fuse_diagonal"]),
        "network": lambda change: cp.norm(change, "fro"),
        None: lambda change: 0.0,
    }[options["coupling"]]
    for (i, j), weight in zip(graph.edges, graph.weights, strict=True):
        total += options["strength"] * weight * along_edge(links[i] - links[j])
    return total


def minimise(objective, constraints=(), **settings):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=cp.CLARABEL, **settings)
    assert problem.status in ("optimal", "optimal_inaccurate"), problem.status
    return problem.value


def relative_gap(objective, optimum):
    return abs(objective - optimum) / max(1.0, abs(optimum))
