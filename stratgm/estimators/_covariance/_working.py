"""A fit with gaps, tails or hidden factors, seen as a plain Gaussian one.

Its working covariances are the expected statistics of EM, less the factors' part. The plain loss on
those has the same gradient at the fit, so what needs a Gaussian problem can use them: `alpha_max`,
and tests of links.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from stratgm._checks import silenced
from stratgm._typing import Array
from stratgm.data._scaling import Scaling
from stratgm.data._summary import Summary
from stratgm.estimators._em import expect
from stratgm.estimators._kept_rows import first_covariances
from stratgm.kernels._packing import Packing

TOL = 1e-11  # of the fit without links, so that its gradient has about five digits
ROUNDS, SETTLED = 50, 1e-5


def working_summary(model: Any, summary: Summary, unshrunk: bool = True) -> Summary:
    """With ``unshrunk`` the factors are refitted without their price, which leaves some behind.

    The statistic "information", shape (K, n, n), is the share of the information on each link that
    is left, compared with as many complete Gaussian rows.
    """
    statistics, scale = summary.statistics, summary.scaling.scale
    counts, n, units = statistics["counts"], len(scale), np.outer(scale, scale)
    information = statistics.get("information", np.ones((1, 1, 1)))
    if "patterns" not in statistics and not hasattr(model, "rank_"):
        return replace(
            summary, statistics=statistics | {"information": _full(information, counts, n)}
        )
    if patterns := statistics.get("patterns"):
        df, shifts = model._tails, (model.mean_ - summary.scaling.means) / scale
        precision = model.precision_ * units
        covariances = expect(patterns, statistics["centring"], precision, shifts, df)[1].covariances
        information = patterns.pair_counts / np.where(counts > 0, counts, 1.0)[:, None, None]
        information = information * ((df + n) / (df + n + 2) if df else 1.0)
    else:
        covariances = first_covariances(summary)
    if hasattr(model, "rank_"):
        loadings = model.loadings_ / scale[:, None]
        if unshrunk:
            loadings = _refitted(covariances, model.sparse_precision_ * units, model.rank_)
        covariances = covariances - loadings @ loadings.conj().transpose(0, 2, 1)
    scatter = counts[:, None] * Packing(n, np.iscomplexobj(covariances)).pack(covariances)
    statistics = {
        "counts": counts,
        "scatter": scatter,
        "information": _full(information, counts, n),
    }
    return replace(summary, scaling=Scaling(model.mean_, scale), statistics=statistics)


def alpha_max_by_fit(model: Any, summary: Summary) -> float:
    """That of the working problem at the fit without links, which a penalised diagonal moves."""
    fit = copy.copy(model).set_params(
        tol=TOL, max_iter=max(model.max_iter, 10_000), checkpoint=None, verbose=False
    )
    if isinstance(model.link_weights, str):
        fit.link_weights = None
    plain = copy.copy(fit).set_params(latent=None, latent_strength=0.0, df=None, copula=False)
    alpha, solution = 1.0, None
    for _ in range(ROUNDS):
        problem = fit.set_params(alpha=alpha)._problem(summary)
        terms = problem.link_terms
        goes = (terms.thresholds > 0) & ~problem.loss.layout.diagonal
        held = replace(terms, thresholds=np.where(goes, np.inf, terms.thresholds))
        with silenced():
            solution = fit._fit_problem(replace(problem, link_terms=held), summary, solution)
        before, alpha = alpha, plain._alpha_max(working_summary(fit, summary, unshrunk=False))
        if not model.penalize_diagonal or not alpha or abs(alpha - before) <= SETTLED * alpha:
            break
    return alpha


def _refitted(covariances: Array, sparse: Array, ranks: Array) -> Array:
    """The most likely loadings of these ranks, given the sparse part, as in factor analysis."""
    root = np.linalg.cholesky(sparse)
    adjoint = root.conj().transpose(0, 2, 1)
    values, vectors = np.linalg.eigh(adjoint @ covariances @ root)
    is_factor = np.arange(values.shape[1])[::-1] < ranks[:, None]
    return np.linalg.solve(
        adjoint, vectors * np.sqrt(np.maximum(values - 1, 0) * is_factor)[:, None]
    )


def _full(information: Array, counts: Array, n: int) -> Array:
    return np.broadcast_to(information, (len(counts), n, n))
