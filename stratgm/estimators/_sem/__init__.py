"""Stratified path models: one matrix of paths among observed variables per vertex.

The likelihood of a path model is not convex. A convex relaxation with one noise variance finds the
paths, and a maximum-likelihood refit on those gives estimates and standard errors.
"""

from __future__ import annotations

from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import listing, non_negative, positive, warn
from stratgm._typing import Array
from stratgm.data._rows import Rows
from stratgm.data._summary import Summary
from stratgm.estimators._base import estimator_class
from stratgm.estimators._docs import shared_docs
from stratgm.estimators._network import labelled_frame
from stratgm.estimators._second_moments import SecondMomentEstimator
from stratgm.estimators._sem._algebra import implied_covariance, indirect_effects, log_likelihoods
from stratgm.estimators._sem._descent import descend, without_paths
from stratgm.estimators._sem._inputs import borrow, definite_covariances, noise_bounds
from stratgm.estimators._sem._likelihood import Refit, is_identifiable, maximise_likelihood
from stratgm.estimators._sem._patterns import free_paths
from stratgm.estimators._sem._summary import PathSummary, summarise
from stratgm.losses._sem import PathLoss
from stratgm.penalties._couplings import Coupling, Separate
from stratgm.solver._alpha_max import alpha_to_hold
from stratgm.solver._problem import Problem, loss_weights, sort_penalties
from stratgm.solver._solution import Solution

if TYPE_CHECKING:
    import pandas

# The test of a pattern's rank is cubic in the number of paths. Larger ones wait for the refit.
MOST_PATHS_TESTED = 300


class IdentificationWarning(UserWarning):
    """The covariance of the data does not determine a path model's parameters."""


@shared_docs
@estimator_class
class StratifiedSEM(SecondMomentEstimator):
    """A path model ``x = A x + noise`` per vertex, in the convex form of Pruttiakaravanich.

    With S a vertex's sample covariance and b the noise bound, the loss of A is the least
    ``tr(S X) - log det X`` over ``X >= (I - A)' (I - A) / b``, and the penalty is
    ``alpha * sum(|A_ij|)``. The diagonal of A is zero, so ``penalize_diagonal`` and
    ``fuse_diagonal`` have no effect. The convex fit gives all noises the variance b; `summary`
    and ``refit`` free them.

    Parameters
    ----------
    {parameters}
    {center}
    paths : str, networkx.DiGraph, Boolean array of shape (n, n), or list of pairs, optional
        The paths that are allowed; by default all. A string holds regressions such as
        ``"y ~ x1 + x2"``, one on each line. Entry [i, j] of a mask is the path from j to i, and a
        pair is (source, target).
    zeros : Boolean array of shape (n, n), or list of pairs, optional
        Paths held at zero, whether or not ``paths`` allows them.
    noise_bound : float, optional
        b; by default the least eigenvalue of each vertex's S. With ``standardize`` it is a share
        of each variable's variance over all rows, and otherwise a variance in the data's units.
    epsilon : float, default 0
        Fit to ``S + epsilon * I``, as a singular S requires. It has the units of ``noise_bound``.
    refit : bool, default False
        Whether to replace the paths that the convex fit keeps, and the noise variances, by their
        maximum-likelihood estimates. The effects, ``covariance_`` and `score` then use those.

    Attributes
    ----------
    coef_ : ndarray of shape (K, n, n)
        ``coef_[k, i, j]`` is the path from j to i, and its weight in the network.
    noise_variance_, mean_ : ndarray of shape (K, n)
    covariance_ : ndarray of shape (K, n, n)
        The covariance that ``coef_`` and ``noise_variance_`` imply.
    sample_covariance_ : ndarray of shape (K, n, n)
        What was fitted, with ``epsilon``; NaN at a vertex with no data.
    direct_effects_, indirect_effects_, total_effects_ : ndarray of shape (K, n, n)
        Of variable j on variable i, at [k, i, j]. The total is ``inv(I - A) - I``.
    spectral_radius_ : ndarray of shape (K,)
        Of ``coef_``. Effects around loops add up to the total only where it is below 1.
    degrees_of_freedom_ : ndarray of shape (K,)
        The ``n (n + 1) / 2`` covariances, less the non-zero paths and n noise variances.
    noise_bound_ : ndarray of shape (K,)
        A vertex with no data takes the weighted mean of its neighbours'.
    critical_noise_bound_ : ndarray of shape (K,)
        The harmonic mean of the eigenvalues of S. Above it the loss may be flat at its minimum,
        and say nothing about the paths.
    exact_ : Boolean ndarray of shape (K,)
        Whether the relaxation was exact, so that the convex fit is the global optimum of the
        penalised Gaussian likelihood with noise variance b.
    alpha_max_ : float
        What `alpha_max` gives for the fitted data.
    {attributes}

    Notes
    -----
    For one vertex and the default noise bound, `alpha_max` is twice the thesis's gamma_max. The
    fused, network and group couplings may remove every path sooner.

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import StratifiedSEM
    >>> X = np.random.default_rng(0).normal(size=(5000, 3))
    >>> X[:, 1] += 0.8 * X[:, 0]
    >>> X[:, 2] += 0.5 * X[:, 1]
    >>> model = StratifiedSEM(paths="x1 ~ x0; x2 ~ x1", refit=True).fit(X)
    >>> print(model.total_effects_[0, 2, 0].round(1), model.summary().degrees_of_freedom)
    0.4 1
    """

    _: KW_ONLY
    paths: Any = None
    zeros: Any = None
    noise_bound: float | None = None
    epsilon: float = 0.0
    refit: bool = False

    _stored = (
        *("coef_", "mean_", "sample_covariance_", "noise_variance_"),
        *("noise_bound_", "critical_noise_bound_", "exact_", "alpha_max_"),
        *("degrees_of_freedom_", "_shares_paths", "_fitted_epsilon"),
    )
    _is_directed = True
    _methods = (descend, without_paths)
    _per_vertex = (
        *("coef", "noise_variance", "mean", "covariance", "sample_covariance"),
        *("direct_effects", "indirect_effects", "total_effects", "spectral_radius"),
        *("degrees_of_freedom", "noise_bound", "critical_noise_bound", "exact"),
    )

    @property
    def covariance_(self) -> Array:
        return self._derived("covariance", slice(None))

    @property
    def direct_effects_(self) -> Array:
        return self._derived("direct_effects", slice(None))

    @property
    def indirect_effects_(self) -> Array:
        return self._derived("indirect_effects", slice(None))

    @property
    def total_effects_(self) -> Array:
        return self._derived("total_effects", slice(None))

    @property
    def spectral_radius_(self) -> Array:
        return self._derived("spectral_radius", slice(None))

    def effect_table(self) -> pandas.DataFrame:
        """One row per vertex and pair of variables with an effect: direct, indirect and total."""
        direct, indirect = self.direct_effects_, self.indirect_effects_
        k, j, i = np.nonzero(((direct != 0) | (indirect != 0)).mT)
        names = np.fromiter(self.variables_, dtype=object, count=len(self.variables_))
        effects = {"direct": direct[k, i, j], "indirect": indirect[k, i, j]}
        effects["total"] = effects["direct"] + effects["indirect"]
        return labelled_frame(self.graph_, k, {"source": names[j], "target": names[i]} | effects)

    def summary(self, *, correlated_exogenous: bool = False) -> PathSummary:
        """Refit the non-zero paths by maximum likelihood, with free noise variances, and report.

        The refit starts from ``coef_``, has no penalty, and leaves this model as it is. Paths that
        the fused or network coupling made equal stay equal, and count once.

        Parameters
        ----------
        correlated_exogenous : bool, default False
            Whether the variables that no path enters may be correlated with each other, as in
            a regression. That changes the errors and the fit indices, but not the paths.

        Returns
        -------
        PathSummary
            Print it for a table. It has ``parameters``, a data frame of estimates with standard
            errors, and ``chi_square``, ``p_value``, ``cfi``, ``rmsea`` and ``srmr``.
        """
        check_is_fitted(self)
        correlated = bool(correlated_exogenous)
        fit, notes = self._maximum_likelihood(correlated)
        if self._fitted_epsilon:
            notes.append(f"All figures are for S + {self._fitted_epsilon:g} * I, not for S.")
        if len(unstable := np.flatnonzero(_spectral_radii(fit.coef) >= 1)):
            notes.append(
                f"The loops of {self._naming(unstable)} are not stable (spectral radius of 1 or "
                "more), so their effects do not add up to a total."
            )
        data = self.sample_covariance_, self.counts_, self.graph_, self.variables_
        return summarise(fit, *data, correlated, notes)

    def _check_options(self) -> None:
        super()._check_options()
        non_negative("epsilon", self.epsilon)
        if self.noise_bound is not None:
            positive("noise_bound", self.noise_bound)
        if not isinstance(self.refit, bool | np.bool_):
            raise ValueError(f"refit must be True or False, not {self.refit!r}")

    def _parameter_size(self, n_variables: int) -> int:
        return n_variables**2

    def _has_diagonal_links(self) -> bool:
        return False

    def _count_parameters(self, free: float) -> float:
        """The convex fit has one noise variance at each vertex, and the refit has n."""
        per_vertex = len(self.variables_) if self.refit else self.noise_bound is None
        return float(free + per_vertex * np.count_nonzero(self.counts_))

    def _alpha_max(self, summary: Summary) -> float:
        if self.link_weights is not None:
            return super()._alpha_max(summary)
        weights = loss_weights(summary.statistics["counts"], self.weighting)
        uncoupled = Separate(summary.schema.graph)
        return self._uncoupled_alpha_max(self._loss(summary, uncoupled, weights), uncoupled)

    def _uncoupled_alpha_max(self, loss: PathLoss, uncoupled: Separate) -> float:
        """Every fit reports it, so it leaves out the search for what a coupling can cancel."""
        weights = loss_weights(loss.counts, self.weighting)
        problem = Problem(loss, weights, *sort_penalties([], loss), uncoupled)
        # The margin keeps rounding from leaving one path of 1e-16 at this very value.
        return alpha_to_hold(problem, self._solve_options()) * (1 + 1e-10)

    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> PathLoss:
        free = free_paths(self.paths, self.zeros, summary.schema.variables)
        covariances = definite_covariances(summary, self.epsilon)
        if self.noise_bound is None:
            bounds = noise_bounds(covariances)[0]
        else:
            bounds = np.full(len(covariances), float(self.noise_bound))
        return PathLoss(covariances, summary.statistics["counts"], bounds, free)

    def _set_parameters(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        theta, loss = solution.theta, problem.loss
        assert isinstance(loss, PathLoss)
        n, scale, seen = loss.n, summary.scaling.scale, self.counts_ > 0
        graph = self.graph_ if seen.all() else self.graph_.scaled(self.strength)
        covariances = definite_covariances(summary, self.epsilon)
        self.mean_ = summary.scaling.means
        self.coef_ = theta.reshape(-1, n, n) * (scale[:, None] / scale) + 0.0  # no negative zeros
        self.sample_covariance_ = covariances * np.outer(scale, scale)
        self.sample_covariance_[~seen] = np.nan
        self.noise_bound_ = borrow(loss.bounds, self.counts_, graph)
        self.noise_variance_ = self.noise_bound_[:, None] * scale**2
        self.critical_noise_bound_ = np.where(seen, noise_bounds(covariances)[1], np.nan)
        # The solver's error counts as exact, but a huge loss must not excuse a real gap.
        slack = 10 * self.tol * np.clip(np.abs(loss.constants + n), n, 10 * n)
        self.exact_ = ~seen | (loss.relaxation_gap(theta) <= slack)
        self.alpha_max_ = self._uncoupled_alpha_max(loss, Separate(self.graph_))
        self.degrees_of_freedom_ = n * (n - 1) // 2 - np.count_nonzero(theta, axis=1)
        self._shares_paths = self.coupling in ("fused", "network")
        self._fitted_epsilon = float(self.epsilon)
        if not self.refit:
            self._check_identified(~loss.layout.zeros.reshape(n, n))
            return
        fit, _ = self._maximum_likelihood(correlated=False)
        self.coef_, self.noise_variance_ = fit.coef, borrow(fit.noise, self.counts_, graph)

    def _check_identified(self, free: Array) -> None:
        short = np.flatnonzero((self.degrees_of_freedom_ < 0) & (self.counts_ > 0))
        if len(short):
            fault = (
                f"{self._naming(short)} has more parameters than covariances "
                f"({self.degrees_of_freedom_[short].min()} degrees of freedom)"
            )
        elif not self.alpha and free.sum() <= MOST_PATHS_TESTED and not is_identifiable(free):
            fault = "the allowed paths form a loop whose directions the data cannot tell apart"
        else:
            return
        warn(
            f"the model cannot be identified: {fault}, so other paths fit as well with other "
            "noise variances. Allow fewer in paths or zeros, or raise alpha.",
            IdentificationWarning,
        )

    def _maximum_likelihood(self, correlated: bool) -> tuple[Refit, list[str]]:
        """The refit, and what it warned of."""
        edges = self.graph_.edges if self._shares_paths else np.zeros((0, 2), int)
        data = self.sample_covariance_, self.counts_
        fit, notes = maximise_likelihood(self.coef_, *data, edges, correlated), []
        if not fit.identified:
            notes.append(
                "The model cannot be identified: other values fit as well for the parameters whose "
                "standard error is NaN. Allow fewer paths, or raise alpha."
            )
            warn(notes[-1], IdentificationWarning)
        if not fit.converged:
            notes.append(
                "The maximum-likelihood refit did not converge, as happens when a loop is barely "
                "identified. Allow fewer paths, or raise alpha."
            )
            warn(notes[-1], ConvergenceWarning)
        return fit, notes

    def _naming(self, vertices: Array) -> str:
        labels = listing((self.vertices_[k] for k in vertices), len(vertices))
        return "the fit" if len(self.counts_) == 1 else f"the fit at {labels}"

    def _derived(self, name: str, vertices: slice) -> Array:
        check_is_fitted(self)
        coef = self.coef_[vertices]
        if name == "covariance":
            noise = self.noise_variance_[vertices]
            return implied_covariance(coef, noise[:, :, None] * np.eye(noise.shape[1]))
        if name == "spectral_radius":
            return _spectral_radii(coef)
        if name == "direct_effects":
            return coef.copy()
        return indirect_effects(coef) + coef * (name == "total_effects")

    def _vertex_value(self, name: str, index: int) -> Any:
        if isinstance(getattr(type(self), f"{name}_", None), property):
            return self._derived(name, slice(index, index + 1))[0]
        return super()._vertex_value(name, index)

    def _log_likelihood(self, rows: Rows) -> Array:
        centred = rows.X - self.mean_[rows.vertex]
        return log_likelihoods(self.coef_, self.noise_variance_, centred, rows.vertex)

    def _link_weights(self, vertices: slice) -> Array:
        return self.coef_[vertices]

    def _link_coefficients(self, index: int) -> Array:
        return self.coef_[index]


def _spectral_radii(coef: Array) -> Array:
    return np.abs(np.linalg.eigvals(coef)).max(axis=1)
