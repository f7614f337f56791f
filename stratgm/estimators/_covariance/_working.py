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
from stratgm.data._summary import Summary
from stratgm.estimators._em import expect
from stratgm.estimators._kept_rows import first_covariances
from stratgm.kernels._packing import Packing

TOL = 1e-11  # of the fit without links, so that its gradient has about five digits
ROUNDS, SETTLED = 50, 1e-5
REFITS = 30
# A factor counts if it is this much stronger than noise. Weaker ones would absorb true links.
CLEAR = 2.0


def working_covariances(model: Any, summary: Summary, unshrunk: bool = True) -> tuple[Array, Array]:
    """In the solver's units, and the share of each link's information that gaps and tails leave.

    Both have shape (K, n, n). With ``unshrunk`` the factors are refitted without their price.
    """
    statistics, scale = summary.statistics, summary.scaling.scale
    counts, n, units = statistics["counts"], len(scale), np.outer(scale, scale)
    if patterns := statistics.get("patterns"):
        df, shifts = model._tails, (model.mean_ - summary.scaling.means) / scale
        precision = model.precision_ * units
        covariances = expect(patterns, statistics["centring"], precision, shifts, df)[1].covariances
        efficiency = (df + n) / (df + n + 2) if df else 1.0
    else:
        covariances, efficiency = first_covariances(summary), 1.0
    pairs = patterns.pair_counts if patterns else statistics.get("pairs", counts[:, None, None])
    information = efficiency * pairs / np.where(counts > 0, counts, 1.0)[:, None, None]
    if hasattr(model, "rank_"):
        if unshrunk:
            covariances = _without_factors(model, covariances, model.sparse_precision_ * units)
        else:
            covariances = _less(covariances, model.loadings_ / scale[:, None])
    return covariances, np.broadcast_to(information, covariances.shape)


def _working_summary(model: Any, summary: Summary) -> Summary:
    covariances, counts = (
        working_covariances(model, summary, False)[0],
        summary.statistics["counts"],
    )
    packing = Packing(covariances.shape[1], np.iscomplexobj(covariances))
    statistics = {"counts": counts, "scatter": counts[:, None] * packing.pack(covariances)}
    return replace(summary, statistics=statistics)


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
        before, alpha = alpha, plain._alpha_max(_working_summary(fit, summary))
        if not model.penalize_diagonal or not alpha or abs(alpha - before) <= SETTLED * alpha:
            break
    return alpha


def _less(covariances: Array, loadings: Array) -> Array:
    return covariances - loadings @ loadings.conj().mT


def _without_factors(model: Any, covariances: Array, sparse: Array) -> Array:
    """Both parts are refitted in turn, as what shrinkage leaves of either would pass for links.

    The loadings are free at the fitted rank. The links get the minimax concave penalty (Zhang
    2010) at the level of their noise, which leaves the clear ones unshrunk.
    """
    n, used = covariances.shape[1], np.flatnonzero(model.rank_ * (model.counts_ > 0))
    result = covariances.copy()
    for k in used:
        own, theta, rank = covariances[k : k + 1], sparse[k : k + 1], model.rank_[k : k + 1]
        edge = (1 + np.sqrt(n / model.counts_[k])) ** 2
        rank = np.minimum(
            rank, np.count_nonzero(np.linalg.eigvals(own @ theta).real > CLEAR * edge)
        )
        alpha = np.sqrt(np.log(n) / model.counts_[k])
        fit = type(model)(alpha=alpha, warm_start=True, n_jobs=1, verbose=False)
        for _ in range(REFITS):
            before, result[k] = result[k].copy(), _less(own, _refitted(own, theta, rank))[0]
            if np.abs(result[k] - before).max() < alpha * result[k].diagonal().min() / 300:
                break
            roots = np.sqrt(theta[0].diagonal())
            sizes = np.abs(theta[0]) / np.outer(roots, roots)
            fit.link_weights = np.maximum(1 - sizes / (2 * alpha), 0.01)
            theta = fit.fit_covariances(result[k], model.counts_[k]).precision_
    return result


def _refitted(covariances: Array, sparse: Array, ranks: Array) -> Array:
    """The most likely loadings of these ranks, given the sparse part, as in factor analysis."""
    root = np.linalg.cholesky(sparse)
    adjoint = root.conj().transpose(0, 2, 1)
    values, vectors = np.linalg.eigh(adjoint @ covariances @ root)
    is_factor = np.arange(values.shape[1])[::-1] < ranks[:, None]
    return np.linalg.solve(
        adjoint, vectors * np.sqrt(np.maximum(values - 1, 0) * is_factor)[:, None]
    )
