"""Stratified path models: one matrix of paths among observed variables per vertex.

The likelihood of a path model is not convex. A convex relaxation with one noise variance finds the
paths, and a maximum-likelihood refit on those gives estimates and standard errors.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import listing, non_negative, positive, warn
from stratgm._typing import Array
from stratgm.data._rows import Rows
from stratgm.data._summary import Summary
from stratgm.estimators._base import estimator_class
from stratgm.estimators._docs import shared_docs
from stratgm.estimators._kept_rows import GapsReader
from stratgm.estimators._network import labelled_frame
from stratgm.estimators._second_moments import SecondMomentEstimator
from stratgm.estimators._sem._algebra import (
    implied_covariance,
    implied_precision,
    indirect_effects,
    log_likelihoods,
)
from stratgm.estimators._sem._descent import descend, without_paths
from stratgm.estimators._sem._effects import check_level, differences, invariance
from stratgm.estimators._sem._full_information import SampleWithGaps
from stratgm.estimators._sem._inputs import borrow, definite_covariances, noise_bounds
from stratgm.estimators._sem._likelihood import Refit, is_identifiable
from stratgm.estimators._sem._observed import check_measured, free_estimate, kept_for_refits
from stratgm.estimators._sem._patterns import named_paths, paths_by_vertex, warn_of_unmentioned
from stratgm.estimators._sem._sample import Sample
from stratgm.estimators._sem._sharing import Paths, all_separate, as_fitted, with_equal
from stratgm.estimators._sem._summary import PathSummary, summarise
from stratgm.losses._sem import PathLoss
from stratgm.penalties._couplings import Coupling
from stratgm.solver._problem import Problem, loss_weights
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
        pair is (source, target). A dict from label to any of these, or a mask of shape (K, n, n),
        gives each group its own paths.
    zeros : Boolean array of shape (n, n), or list of pairs, optional
        Paths held at zero, whether or not ``paths`` allows them. It too may differ by group.
    noise_bound : float, optional
        b; by default the least eigenvalue of each vertex's S. With ``standardize`` it is a share
        of each variable's variance over all rows, and otherwise a variance in the data's units.
    epsilon : float, default 0
        Fit to ``S + epsilon * I``, as a singular S requires. It has the units of ``noise_bound``.
    refit : bool, default False
        Whether to replace the paths that the convex fit keeps, and the noise variances, by their
        maximum-likelihood estimates. The effects, ``covariance_`` and `score` then use those. With
        ``missing="model"`` that is the full-information fit, which renews ``mean_`` as well.

    Attributes
    ----------
    coef_ : ndarray of shape (K, n, n)
        ``coef_[k, i, j]`` is the path from j to i, and its weight in the network.
    noise_variance_, mean_ : ndarray of shape (K, n)
    covariance_ : ndarray of shape (K, n, n)
        The covariance that ``coef_`` and ``noise_variance_`` imply.
    sample_covariance_ : ndarray of shape (K, n, n)
        What was fitted, with ``epsilon``; NaN at a vertex with no data. With gaps it is the
        maximum-likelihood estimate of a free covariance.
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
    _stored_if_set = ("_allowed", "_rows")
    _allowed = cast("Array | None", None)  # (1, n, n) or (K, n, n)
    _rows = cast("dict[str, Any] | None", None)  # with gaps, what a refit needs of them
    _reader_class = GapsReader
    _is_directed = True
    _methods = (descend, without_paths)
    _per_vertex = (
        *("coef", "noise_variance", "mean", "covariance", "sample_covariance"),
        *("direct_effects", "indirect_effects", "total_effects", "spectral_radius"),
        *("degrees_of_freedom", "noise_bound", "critical_noise_bound", "exact"),
    )

    @property
    def covariance_(self) -> Array:
        return self._from_paths("covariance", slice(None))

    @property
    def direct_effects_(self) -> Array:
        return self._from_paths("direct_effects", slice(None))

    @property
    def indirect_effects_(self) -> Array:
        return self._from_paths("indirect_effects", slice(None))

    @property
    def total_effects_(self) -> Array:
        return self._from_paths("total_effects", slice(None))

    @property
    def spectral_radius_(self) -> Array:
        return self._from_paths("spectral_radius", slice(None))

    def effect_table(self) -> pandas.DataFrame:
        """One row per vertex and pair of variables with an effect: direct, indirect and total.

        ``summary().effects()`` has their standard errors and intervals.
        """
        direct, indirect = self.direct_effects_, self.indirect_effects_
        k, j, i = np.nonzero(((direct != 0) | (indirect != 0)).mT)
        names = np.fromiter(self.variables_, dtype=object, count=len(self.variables_))
        effects = {"direct": direct[k, i, j], "indirect": indirect[k, i, j]}
        effects["total"] = effects["direct"] + effects["indirect"]
        return labelled_frame(self.graph_, k, {"source": names[j], "target": names[i]} | effects)

    def summary(
        self, *, correlated_exogenous: bool = False, equal: Any = None, differ: Any = None
    ) -> PathSummary:
        """Refit the non-zero paths by maximum likelihood, with free noise variances, and report.

        The refit starts from ``coef_``, has no penalty, and leaves this model as it is. Paths that
        the fused or network coupling made equal stay equal, and count once.

        Parameters
        ----------
        correlated_exogenous : bool, default False
            Whether the fit indices let the variables that no path enters be correlated with each
            other, as in a regression. The paths and their errors allow for that either way.
        equal : bool, or paths in any form that ``paths`` takes, optional
            The paths to hold equal in all groups, in place of those that the coupling made
            equal. True means all, and False none.
        differ : paths, optional
            Exceptions to ``equal``. Alone, it holds all other paths equal.

        Returns
        -------
        PathSummary
            Print it for a table. It has ``parameters``, a data frame of estimates with standard
            errors; ``chi_square``, ``p_value``, ``cfi``, ``rmsea`` and ``srmr``; and
            ``effects()``, with intervals for the indirect and total effects.
        """
        check_is_fitted(self)
        paths, sample = self._paths(equal, differ), self._sample()
        fit = sample.refit(paths)
        notes = _warn_of(fit)
        if self._rows is not None:
            notes.append(
                "Rows with gaps count by their observed entries (full-information maximum "
                "likelihood). Whether a value is missing may depend on the others, but not on "
                "itself."
            )
        if self._fitted_epsilon:
            notes.append(f"All figures are for S + {self._fitted_epsilon:g} * I, not for S.")
        if len(unstable := np.flatnonzero(_spectral_radii(fit.coef) >= 1)):
            notes.append(
                f"The loops of {self._naming(unstable)} are not stable (spectral radius of 1 or "
                "more), so their effects do not add up to a total."
            )
        names = self.graph_, self.variables_
        return summarise(fit, paths.numbers, sample, *names, bool(correlated_exogenous), notes)

    def invariance_table(self) -> pandas.DataFrame:
        """Which paths differ by group: for each, Wald's test that it is equal in all.

        Every path that the fit has in any group is refitted freely in each group that allows it.
        So the tests do not depend on what the coupling made equal, or ``alpha`` removed from some.

        Returns
        -------
        pandas.DataFrame
            ``source``, ``target``, ``chi_square``, ``degrees_of_freedom``, ``p_value``, and Holm's
            ``adjusted_p_value``, for each path that is estimated in two groups or more.
        """
        check_is_fitted(self)
        if np.count_nonzero(self.counts_) < 2:
            raise ValueError("the model has rows of only one group; fit it with strata= or by=")
        return invariance(self._separate_refit(), self.variables_)

    def difference_table(self, first: Any, second: Any, *, level: float = 0.95) -> pandas.DataFrame:
        """How each direct, indirect and total effect differs between two groups.

        The refit is that of `invariance_table`, and the errors come from the delta method.

        Returns
        -------
        pandas.DataFrame
            ``source``, ``target``, ``kind``, the effects ``first`` and ``second``, and for the
            ``difference``, second less first, ``std_error``, ``z``, ``p_value``, ``lower`` and
            ``upper``.
        """
        pair = [self._vertex_index(first), self._vertex_index(second)]
        check_level(level)
        if pair[0] == pair[1]:
            raise ValueError(f"first and second are both {first!r}; name two groups")
        counts = self._sample().counts
        if empty := [self.vertices_[k] for k in pair if not counts[k]]:
            raise ValueError(f"group {empty[0]!r} has no rows, so no difference can be tested")
        return differences(self._separate_refit(), pair, self.variables_, level)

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

    def _meaning_of_top_strength(self) -> str:
        if not self.refit or self.coupling == "group":
            return super()._meaning_of_top_strength()
        if self.coupling in ("fused", "network"):
            return "equal paths do as well, with each vertex's own noise variances"
        return (
            "refit=True undoes the smoothing, so this does not show that the vertices are alike. "
            "Use coupling='fused' to share paths, or invariance_table() to test them"
        )

    def _count_parameters(self, free: float) -> float:
        """The convex fit has one noise variance at each vertex, and the refit has n."""
        per_vertex = len(self.variables_) if self.refit else self.noise_bound is None
        return float(free + per_vertex * np.count_nonzero(self.counts_))

    def _alpha_max(self, summary: Summary) -> float:
        if self.link_weights is not None:
            return super()._alpha_max(summary)
        free = self._free(summary)
        return self._uncoupled_alpha_max(self._path_loss(summary, free), free)

    def _uncoupled_alpha_max(self, loss: PathLoss, free: Array) -> float:
        """Every fit reports it, so it leaves out the search for what a coupling can cancel."""
        slopes = np.abs(loss.value_and_gradient(loss.start())[1]) * free
        weights = loss_weights(loss.counts, self.weighting)
        # The margin keeps rounding from leaving one path of 1e-16 at this very value.
        return float((weights * slopes.max(axis=(1, 2))).max()) * (1 + 1e-10)

    def _free(self, summary: Summary) -> Array:
        variables, graph = summary.schema.variables, summary.schema.graph
        return paths_by_vertex(
            self.paths, self.zeros, variables, graph, summary.statistics["counts"]
        )

    def _problem(self, summary: Summary) -> Problem:
        """The loss holds the paths that no vertex has, and an infinite penalty the others."""
        problem, free = super()._problem(summary), self._free(summary)
        held = (free.any(axis=0) & ~free).reshape(len(free), -1)
        if not held.any():
            return problem
        thresholds = np.where(held, np.inf, problem.link_terms.thresholds)
        terms = replace(problem.link_terms, thresholds=thresholds, sparse=True)
        return replace(problem, link_terms=terms)

    def _obstacle_to_shards(self) -> str | None:
        return "a path model's results compare all vertices"

    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> PathLoss:
        warn_of_unmentioned(self.paths, summary.schema.variables)
        if "patterns" in summary.statistics:
            check_measured(summary, coupling, free_estimate(summary, self.epsilon))
        return self._path_loss(summary, self._free(summary))

    def _covariances(self, summary: Summary) -> Array:
        if "patterns" in summary.statistics:
            return free_estimate(summary, self.epsilon).statistics.covariances
        return definite_covariances(summary, self.epsilon)

    def _path_loss(self, summary: Summary, free: Array) -> PathLoss:
        covariances = self._covariances(summary)
        if self.noise_bound is None:
            bounds = noise_bounds(covariances)[0]
        else:
            bounds = np.full(len(covariances), float(self.noise_bound))
        return PathLoss(covariances, summary.statistics["counts"], bounds, free.max(axis=0))

    def _set_parameters(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        theta, loss = solution.theta, problem.loss
        assert isinstance(loss, PathLoss)
        n, scale, seen = loss.n, summary.scaling.scale, self.counts_ > 0
        graph = self.graph_ if seen.all() else self.graph_.scaled(self.strength)
        covariances, self.mean_ = self._covariances(summary), summary.scaling.means
        self.__dict__.pop("_rows", None)
        if "patterns" in summary.statistics:
            found = free_estimate(summary, self.epsilon)
            self.mean_ = self.mean_ + found.statistics.shifts * scale
            self.converged_ = self.converged_ and found.converged
            self._rows = kept_for_refits(summary, self.mean_)
        self.coef_ = theta.reshape(-1, n, n) * (scale[:, None] / scale) + 0.0  # no negative zeros
        self.sample_covariance_ = covariances * np.outer(scale, scale)
        self.sample_covariance_[~seen] = np.nan
        self.noise_bound_ = borrow(loss.bounds, self.counts_, graph)
        self.noise_variance_ = self.noise_bound_[:, None] * scale**2
        self.critical_noise_bound_ = np.where(seen, noise_bounds(covariances)[1], np.nan)
        # The solver's error counts as exact, but a huge loss must not excuse a real gap.
        slack = 10 * self.tol * np.clip(np.abs(loss.constants + n), n, 10 * n)
        self.exact_ = ~seen | (loss.relaxation_gap(theta) <= slack)
        self._allowed = free = self._free(summary)
        self.alpha_max_ = self._uncoupled_alpha_max(loss, free)
        self.degrees_of_freedom_ = n * (n - 1) // 2 - np.count_nonzero(theta, axis=1)
        self._shares_paths = self.coupling in ("fused", "network")
        self._fitted_epsilon = float(self.epsilon)
        if not self.refit:
            self._check_identified(free)
            return
        sample = self._sample()
        fit = sample.refit(self._paths(), with_errors=False)
        _warn_of(fit)
        self.coef_, self.noise_variance_ = fit.coef, borrow(fit.noise, sample.counts, graph)
        if fit.means is not None:
            self.mean_ = np.where(sample.counts[:, None] > 0, fit.means, self.mean_)

    def _check_identified(self, free: Array) -> None:
        free = free[self.counts_ > 0] if len(free) > 1 else free
        short = np.flatnonzero((self.degrees_of_freedom_ < 0) & (self.counts_ > 0))
        if len(short):
            fault = (
                f"{self._naming(short)} has more parameters than covariances "
                f"({self.degrees_of_freedom_[short].min()} degrees of freedom)"
            )
        elif not self.alpha and not all(map(_seems_identifiable, np.unique(free, axis=0))):
            fault = "the allowed paths form a loop whose directions the data cannot tell apart"
        else:
            return
        warn(
            f"the model cannot be identified: {fault}, so other paths fit as well with other "
            "noise variances. Allow fewer in paths or zeros, or raise alpha.",
            IdentificationWarning,
        )

    def _precisions(self, vertices: Array) -> Array:
        noise = self.noise_variance_[vertices, :, None] * np.eye(len(self.variables_))
        return implied_precision(self.coef_[vertices], noise)

    def _sample(self) -> Sample:
        if self._rows is None:
            return Sample(self.sample_covariance_, self.counts_)
        epsilon = self._fitted_epsilon * self.scale_**2
        return SampleWithGaps.of(self._rows, self.sample_covariance_, epsilon)

    def _allowed_paths(self) -> Array:
        """Files of release 1 lack the mask, and allow the same paths at every vertex."""
        if self._allowed is not None:
            return self._allowed
        return paths_by_vertex(self.paths, self.zeros, self.variables_, self.graph_, self.counts_)

    def _paths(self, equal: Any = None, differ: Any = None) -> Paths:
        """What a refit starts from."""
        if equal is None and differ is None:
            edges = self.graph_.edges if self._shares_paths else np.zeros((0, 2), int)
            return as_fitted(self.coef_, edges)
        allowed = self._allowed_paths()
        if equal is None or isinstance(equal, bool | np.bool_):
            mask = np.full(allowed.shape[1:], equal is None or equal)
        else:
            mask = named_paths(equal, self.variables_, "equal", allowed)
        if differ is not None:
            mask = mask & ~named_paths(differ, self.variables_, "differ", allowed)
        return with_equal(self.coef_, mask, allowed)

    def _separate_refit(self) -> Refit:
        fit = self._sample().refit(all_separate(self.coef_, self._allowed_paths()))
        _warn_of(fit)
        return fit

    def _naming(self, vertices: Array) -> str:
        labels = listing((self.vertices_[k] for k in vertices), len(vertices))
        return "the fit" if len(self.counts_) == 1 else f"the fit at {labels}"

    def _from_paths(self, name: str, vertices: slice) -> Array:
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
            return self._from_paths(name, slice(index, index + 1))[0]
        return super()._vertex_value(name, index)

    def _log_likelihood(self, rows: Rows) -> Array:
        centred = rows.X - self.mean_[rows.vertex]
        return log_likelihoods(self.coef_, self.noise_variance_, centred, rows.vertex)

    def _link_weights(self, vertices: slice) -> Array:
        return self.coef_[vertices]

    def _link_coefficients(self, index: int) -> Array:
        return self.coef_[index]


def _warn_of(fit: Refit) -> list[str]:
    """Warn of what is wrong with a refit, and return the same as notes."""
    notes = []
    if not fit.identified:
        notes.append(
            "The model cannot be identified: other values fit as well for the parameters whose "
            "standard error is NaN. Allow fewer paths, or raise alpha."
        )
        warn(notes[-1], IdentificationWarning)
    if fit.lacks_data:
        notes.append(
            "Some variables, or pairs of them, are never observed in some group, so the data do "
            "not determine the parameters whose standard error is NaN. summary(equal=...) lets a "
            "group share the paths of the others."
        )
        warn(notes[-1], IdentificationWarning)
    if not fit.converged:
        notes.append(
            "The maximum-likelihood refit did not converge, as happens when a loop is barely "
            "identified. Allow fewer paths, or raise alpha."
        )
        warn(notes[-1], ConvergenceWarning)
    return notes


def _seems_identifiable(free: Array) -> bool:
    return free.sum() > MOST_PATHS_TESTED or is_identifiable(free)


def _spectral_radii(coef: Array) -> Array:
    return np.abs(np.linalg.eigvals(coef)).max(axis=1)
