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


def working_covariances(model: Any, summary: Summary) -> tuple[Array, Array]:
    """In the solver's units, and the share of each link's information that gaps and tails leave.

    Both have shape (K, n, n).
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
        loadings = model.loadings_ / scale[:, None]
        covariances = covariances - loadings @ loadings.conj().mT
    return covariances, np.broadcast_to(information, covariances.shape)


def _working_summary(model: Any, summary: Summary) -> Summary:
    covariances, counts = working_covariances(model, summary)[0], summary.statistics["counts"]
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
