"""Stratified Granger networks: one vector autoregression per vertex.

The loss is quadratic, so the sums of lagged products are all that a fit needs. The model keeps
them, which lets `refit` work without the data.
"""

import copy
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import one_of
from stratgm._typing import Array
from stratgm.data._summary import Summary
from stratgm.estimators._base import estimator_class
from stratgm.estimators._docs import shared_docs
from stratgm.estimators._granger._design import Design
from stratgm.estimators._granger._exogenous import ExogenousEstimator
from stratgm.estimators._granger._least_squares import (
    check_unique,
    noise_covariances,
    pooled_fit,
    refit,
    residual_moments,
)
from stratgm.estimators._granger._reader import GrangerReader
from stratgm.estimators._granger._summary import GrangerSummary, Refit
from stratgm.estimators._masks import zeros_mask
from stratgm.losses._granger import GrangerLoss
from stratgm.losses._lagged_moments import LaggedMoments
from stratgm.penalties._couplings import Coupling, Group, Separate
from stratgm.solver._problem import Problem, loss_weights
from stratgm.solver._solution import Solution


@shared_docs
@estimator_class
class StratifiedGranger(ExogenousEstimator):
    """A sparse vector autoregression per vertex, after Songsiri's group fused lasso.

    The model is ``x(t) = intercept + sum(coef[l] @ x(t - 1 - l)) + noise``, plus
    ``sum(exog_coef[l] @ u(t - l))`` if there are inputs u. A vertex's loss is half its mean
    squared prediction error. The link from j to i is ``coef[:, i, j]``, with the Euclidean norm,
    and j Granger-causes i if it is not zero. The default coupling is "fused", without the diagonal.

    Parameters
    ----------
    {parameters}
    {center}
    lags : int, default 1
    zeros : Boolean array of shape (n, n), or list of (source, target) pairs, optional
        Links held at zero; entry [i, j] is the link from j to i.
    blocks : list of n labels, or dict by variable, optional
        Groups of variables, which become the nodes of the network. A link is then all entries
        between two blocks, and ``zeros`` and ``link_weights`` name blocks.
    exog : column name or position, or a list of them, optional
        Columns of X that are inputs: they drive the variables and are not predicted. Penalties
        treat their coefficients as diagonal links.
    exog_lags : int, default 0
        How many past values of the inputs are used besides the present one.
    fit_intercept : bool, default False
        Whether each vertex has a free constant, beyond the mean that ``center`` removes.
    noise : {"auto", "stratum", "pooled", "diagonal"}, default "auto"
        The noise covariance is that of the vertex's residuals, that of all residuals, or the
        diagonal of the first. "auto" takes the first that rests on 2 n rows and is not singular,
        and else the diagonal of the pooled one. Empty vertices use all residuals.

    Attributes
    ----------
    coef_ : ndarray of shape (K, lags, n, n)
        [k, l, i, j] is the effect of variable j at lag l + 1 on variable i. The weights of the
        network are the links' norms in standardised units.
    exog_coef_ : ndarray of shape (K, exog_lags + 1, n, m)
    exog_variables_ : list of m column names or positions
    intercept_, mean_ : ndarray of shape (K, n)
    noise_covariance_ : ndarray of shape (K, n, n)
    duality_gap_ : float
        A proven bound on how far ``objective_`` is above the optimum. It is NaN, and the fit stops
        on an estimate, if a vertex's regressors are linearly dependent, as with too few rows, or
        if the graph is so large that its systems are solved iteratively.
    spectral_radius_, stable_ : ndarray of shape (K,)
    {attributes}

    Notes
    -----
    `alpha_max` is only an upper bound with the eigen coupling, with the network coupling if equal
    vertices form a cycle, and with ``penalize_diagonal``, where it is the least that makes all
    coefficients zero.

    Examples
    --------
    >>> from stratgm import StratifiedGranger, datasets
    >>> truth = datasets.make_granger(5, lags=2, n_vertices=3, random_state=0)
    >>> X, strata = truth.sample(200, random_state=0)
    >>> model = StratifiedGranger(lags=2, alpha=0.1, strength=0.05).fit(X, strata=strata)
    >>> model.coef_.shape, model.forecast(X[-2:], 4, label=2).shape
    ((3, 2, 5, 5), (4, 5))
    """

    _: KW_ONLY
    coupling: str | None = "fused"
    fuse_diagonal: bool = False
    zeros: Any = None
    blocks: Any = None
    fit_intercept: bool = False
    noise: str = "auto"

    _is_directed = True
    _stored = (
        *("coef_", "exog_coef_", "exog_variables_", "intercept_", "mean_"),
        *("noise_covariance_", "_sums", "_means", "_offset", "duality_gap_"),
    )
    duality_gap_ = np.nan
    _per_vertex = (
        "coef",
        "exog_coef",
        "intercept",
        "mean",
        "noise_covariance",
        "spectral_radius",
        "stable",
    )
    _by_vertex = ("_sums", "_means", "_offset")
    _reader_class = GrangerReader

    def refit(self, *, threshold: float = 0.0, keep_fused: bool = False) -> Self:
        """A copy whose selected links are fitted by least squares, without shrinkage.

        It needs no data, since the model keeps the sums of products. Its ``objective_`` is the
        weighted loss alone. Coefficients that no data bears on keep their values.

        Parameters
        ----------
        threshold : float, default 0
            Each vertex keeps its own links of ``topology(threshold=threshold)``.
        keep_fused : bool, default False
            Whether links that neighbours share exactly stay shared. Otherwise each vertex is
            fitted to its own rows alone.
        """
        check_is_fitted(self)
        design = self._design
        loss = self._regression(design, self._sums, None)
        A = design.join(self.coef_, self.exog_coef_) / design.units(self.scale_)
        selected = np.logical_or.reduceat(A != 0, np.cumsum(design.sizes) - design.sizes, axis=2)
        kept = self.topology(threshold=threshold) | np.eye(len(self.nodes_), dtype=bool)
        kept = kept if self._blocks is None else self._blocks.spread(kept)
        selected[:, :, : len(self.variables_)] &= kept
        weights = loss_weights(self.counts_, self.weighting)
        theta = refit(loss, A, selected, weights, self.graph_, keep_fused, self.variables_)

        model = copy.copy(self)
        model._set_coefficients(theta, design)
        model.objective_, model._solution = float(weights @ loss.value(theta)), None
        model.duality_gap_ = np.nan
        return model

    def summary(self, *, threshold: float = 0.0) -> GrangerSummary:
        """The standard errors and Wald tests of ``refit(threshold=threshold)``.

        With no penalty and ``fit_intercept=True`` they are those of statsmodels' ``VAR``.

        Returns
        -------
        GrangerSummary
            Print it for a report. Its data frames are ``parameters``, with a row per coefficient,
            and ``tests``, with a row per link.
        """
        model, design = self.refit(threshold=threshold), self._design
        fit = Refit(
            design,
            self._moments(self._sums),
            design.join(model.coef_, model.exog_coef_),
            self.scale_,
            self._means,
            model.intercept_ if self.fit_intercept else None,
            has_mean=self.fit_intercept or self.center != "none",
        )
        return fit.summary(self.graph_, self._schema.variables)

    def _check_options(self) -> None:
        super()._check_options()
        one_of("noise", self.noise, ("auto", "stratum", "pooled", "diagonal"))
        one_of("fit_intercept", self.fit_intercept, (False, True))

    def _parameter_size(self, n_variables: int) -> int:
        return self.lags * n_variables**2

    def _count_parameters(self, free: float) -> float:
        n, fitted = len(self.variables_), np.count_nonzero(self.counts_)
        per_matrix = n if self.noise == "diagonal" else n * (n + 1) / 2
        own = self.counts_ >= (2 * n if self.noise == "auto" else 1)
        matrices = 1 if self.noise == "pooled" else max(1, int(own.sum()))
        return float(free + matrices * per_matrix + fitted * n * self.fit_intercept)

    def _moments(self, statistics: dict[str, Any]) -> LaggedMoments:
        counts, products = statistics["counts"], statistics["products"]
        centres = statistics["sums"] / np.maximum(counts, 1.0)[:, None] * self.fit_intercept
        return LaggedMoments(products, counts, centres)

    def _regression(
        self, design: Design, statistics: dict[str, Any], zeros: Array | None
    ) -> GrangerLoss:
        n = len(design.targets)
        held = np.zeros((n, len(design.sizes)), bool)
        held[:, :n] = False if zeros is None else zeros
        moments = self._moments(statistics)
        return GrangerLoss(moments, design.targets, design.regressors, design.sizes, held)

    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> GrangerLoss:
        design = self._design_for(summary.schema)
        variables = [summary.schema.variables[j] for j in design.targets]
        zeros = zeros_mask(self.zeros, variables, directed=True)
        loss = self._regression(design, summary.statistics, zeros)
        if self.alpha or isinstance(coupling, Group):
            return loss
        check_unique(loss, coupling)
        loss.first_guess = "all" if isinstance(coupling, Separate) else pooled_fit(loss, weights)
        return loss

    def _set_parameters(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        design, names = self._design_for(summary.schema), summary.schema.variables
        self.exog_variables_ = [names[j] for j in design.inputs]
        self._sums, self._means = summary.statistics, summary.scaling.means
        self.duality_gap_ = solution.duality_gap
        self._set_coefficients(solution.theta, design)

    def _set_coefficients(self, theta: Array, design: Design) -> None:
        A = theta.reshape(len(theta), len(design.targets), -1)
        scale = self.scale_[design.targets]
        moments, filters = self._moments(self._sums), design.filters(A)
        noise = noise_covariances(residual_moments(moments, filters), self.counts_, self.noise)
        self.noise_covariance_ = noise * np.outer(scale, scale)
        self.coef_, self.exog_coef_ = design.split(A * design.units(self.scale_))
        self.mean_ = self._means[:, design.targets]
        self._offset = np.einsum("kih,kh->ki", filters, moments.centres) * scale
        levels = np.tile(self._means / self.scale_, design.depth + 1)
        self.intercept_ = self._offset + np.einsum("kih,kh->ki", filters, levels) * scale

    def _link_weights(self, vertices: slice) -> Array:
        scale = self.scale_[self._design.targets]
        return np.linalg.norm(self.coef_[vertices] * (scale / scale[:, None]), axis=1)

    def _link_coefficients(self, index: int) -> Array:
        return self.coef_[index]
