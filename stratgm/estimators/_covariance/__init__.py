"""Stratified Gaussian models: one precision matrix per vertex.

The precision is coupled, and not the covariance, because the loss is convex in it and its zeros are
conditional independences.
"""

from dataclasses import KW_ONLY, replace
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np
from scipy.sparse import coo_array, csr_array
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import listing, non_negative, warn, whole_number
from stratgm._pooling import pooled_mean
from stratgm._typing import Array
from stratgm.data._covariances import sample_covariances
from stratgm.data._rows import Rows
from stratgm.data._summary import Summary
from stratgm.estimators._base import estimator_class
from stratgm.estimators._boundedness import check_bounded, vanishing, warn_of_singular_vertices
from stratgm.estimators._conditional import by_pattern
from stratgm.estimators._covariance._axes import track_axes
from stratgm.estimators._covariance._copula import posterior
from stratgm.estimators._covariance._indefinite import check_optimum
from stratgm.estimators._covariance._latent import (
    HiddenFactors,
    factor_range,
    factors,
    low_rank_freedom,
)
from stratgm.estimators._covariance._margins import Margins
from stratgm.estimators._covariance._observed import (
    check_measured,
    expectation_maximization,
    warn_of_inflated,
)
from stratgm.estimators._covariance._reader import CovarianceReader
from stratgm.estimators._covariance._screening import screen
from stratgm.estimators._covariance._sparse import SparsePrecisions, stack_if_sparse
from stratgm.estimators._covariance._working import alpha_max_by_fit
from stratgm.estimators._docs import shared_docs
from stratgm.estimators._full_solution import FullSolution
from stratgm.estimators._kept_rows import first_covariances
from stratgm.estimators._mapping import maps_datasets
from stratgm.estimators._masks import zeros_mask
from stratgm.estimators._second_moments import SecondMomentEstimator
from stratgm.kernels._groups import grouped_apply
from stratgm.kernels._logdet import inverse, log_det
from stratgm.kernels._packing import Packing
from stratgm.losses._gaussian import GaussianLoss, pooled_guess, principal_axes, rotate
from stratgm.penalties._couplings import Coupling, Fused, Group
from stratgm.penalties._separable import SmoothTerms
from stratgm.solver._alpha_max import try_empty_network
from stratgm.solver._problem import Method, Problem, loss_weights
from stratgm.solver._solution import Solution
from stratgm.solver._sparse_gaussian import ascend_rows

_OF_FACTORS = ("sparse_precision_", "low_rank_", "rank_", "loadings_")


@shared_docs
@estimator_class
class StratifiedCovariance(SecondMomentEstimator):
    """A Gaussian per vertex, after Tuck and Boyd; also the joint and fused graphical lasso.

    With S a vertex's sample covariance, its precision matrix theta has the loss
    ``tr(S theta) - log det theta`` and the penalty
    ``alpha * sum(|theta_ij|, i != j) + trace * tr(theta) + ridge / 2 * |theta|^2``.
    Complex data is modelled as circular Gaussian.

    Parameters
    ----------
    {parameters}
    {center}
    trace : float, default 0
    ridge : float, default 0
    zeros : Boolean array of shape (n, n), or list of pairs of variables, optional
        Pairs of variables whose precision is held at zero.
    blocks : list of n labels, or dict by variable, optional
        Groups of variables, which become the nodes of the network. A link is then all entries
        between two blocks, and ``zeros`` and ``link_weights`` name blocks.
    latent : float, optional
        Allows for hidden factors: the precision is theta less a semidefinite L, which costs
        ``latent * tr(L)``. The penalties, the coupling and the network are those of theta.
    latent_strength : float, default 0
        The strength of a Laplacian coupling of L.
    df : float above 2, optional
        The degrees of freedom of Student's t, for heavy tails. By default the rows are Gaussian.
    copula : bool, default False
        Whether to use only the order of each column's values, for skewed and ordinal columns. The
        fitted arrays are then those of normal variables behind the columns, and the likelihood is
        relative to independent columns.

    Attributes
    ----------
    precision_, covariance_, partial_correlation_ : ndarray of shape (K, n, n)
        The weights of the network are the partial correlations, or their moduli if complex.
        Those of a large sparse fit are built when first read; see `precision_csr`.
    mean_ : ndarray of shape (K, n)
    scatter_ : ndarray of shape (K, n, n)
        The inverse of ``precision_``. With ``df``, the covariance is ``df / (df - 2)`` times it.
    df_ : float
        The ``df`` of the fit; infinite for a Gaussian.
    sparse_precision_, low_rank_ : ndarray of shape (K, n, n)
        With ``latent``: theta and L, whose difference is ``precision_``.
    rank_ : ndarray of shape (K,)
        With ``latent``: the number of hidden factors.
    loadings_ : ndarray of shape (K, n, max(rank_))
        With ``latent``: B in ``scatter_ = inv(sparse_precision_) + B @ B.T``, largest factor first.
    categories_ : dict
        With ``copula``: the words of each ordered categorical. Arrays hold their positions.
    duality_gap_ : float
        A proven bound on how far ``objective_`` is above the optimum, or NaN if ADMM solved it.
    {attributes}

    Notes
    -----
    `alpha_max` is only an upper bound with the eigen coupling, and with the network coupling if
    the diagonal is penalised or equal vertices form a cycle.

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import StratifiedCovariance, graphs
    >>> rng = np.random.default_rng(0)
    >>> regime = rng.integers(5, size=200)
    >>> X = rng.normal(size=(200, 3)) * (1 + regime[:, None])
    >>> model = StratifiedCovariance(graphs.path(5), strength=0.1).fit(X, strata=regime)
    >>> model.at(4).covariance.shape
    (3, 3)
    """

    _: KW_ONLY
    trace: float = 0.0
    ridge: float = 0.0
    zeros: Any = None
    blocks: Any = None
    latent: float | None = None
    latent_strength: float = 0.0
    df: float | None = None
    copula: bool = False

    _stored = ("mean_", "precision_", "covariance_", "_sparse_stack", "duality_gap_", "df_")
    _stored_if_set = (*_OF_FACTORS, "_stored_margins")
    _by_vertex = _OF_FACTORS
    _per_vertex = ("covariance", "precision", "partial_correlation", "mean")
    _reader_class = CovarianceReader
    _methods = (track_axes, try_empty_network, ascend_rows, screen)
    df_ = np.inf
    _sparse_stack = cast("coo_array | None", None)  # an annotation would make it an option
    duality_gap_ = np.nan

    @property
    def _at_vertex(self) -> tuple[str, ...]:
        of_factors = tuple(name[:-1] for name in _OF_FACTORS if hasattr(self, name))
        return (*self._per_vertex, "scatter", *of_factors)

    @property
    def _sparse(self) -> SparsePrecisions | None:
        return None if self._sparse_stack is None else SparsePrecisions(self._sparse_stack)

    @property
    def _derived(self) -> tuple[str, ...]:
        """What a file leaves out, because it follows from the rest."""
        return ("precision_", "covariance_") if self._sparse else ()

    @cached_property
    def precision_(self) -> Array:
        check_is_fitted(self)
        assert self._sparse  # other fits set the attribute
        return self._sparse.dense()

    @cached_property
    def covariance_(self) -> Array:
        check_is_fitted(self)
        assert self._sparse
        return self._sparse.covariances()

    @property
    def scatter_(self) -> Array:
        return self.covariance_ * (1 - 2 / self.df_) if np.isfinite(self.df_) else self.covariance_

    @property
    def _margins(self) -> Margins | None:
        stored = getattr(self, "_stored_margins", None)
        return None if stored is None else Margins.restored(stored)

    @property
    def categories_(self) -> dict[Any, list[Any]]:
        check_is_fitted(self)
        return self._schema.categories or {}

    @property
    def _linked(self) -> Array:
        """The precisions whose entries are the links."""
        return self.sparse_precision_ if hasattr(self, "rank_") else self.precision_

    def precision_csr(self, label: Any = None) -> csr_array:
        """One vertex's precision as a SciPy sparse array, without building ``precision_``."""
        check_is_fitted(self)
        index = self._vertex_index(label)
        return self._sparse[index] if self._sparse else csr_array(self.precision_[index])

    @property
    def partial_correlation_(self) -> Array:
        check_is_fitted(self)
        return _partial_correlations(self._linked)

    @maps_datasets("mahalanobis")
    def mahalanobis(self, X: Any, *, strata: Any = None) -> Array:
        """The squared Mahalanobis distance of each row from its vertex's mean, shape (N,).

        It is measured by ``precision_``, and in the entries that a row has.
        """
        return self._by_row(self._distances, X, strata=strata)

    def sample(self, n_samples: int = 1, *, strata: Any = None, random_state: Any = None) -> Array:
        """Draw rows: ``n_samples`` for each label in ``strata`` in turn, or for a single label."""
        vertex = np.repeat(self._vertices_of(strata), whole_number("n_samples", n_samples))
        used, vertex_among_used = np.unique(vertex, return_inverse=True)
        rng = np.random.default_rng(random_state)
        noise = rng.standard_normal
        shape = len(vertex), len(self.variables_)
        white = noise(shape)
        if np.iscomplexobj(self.precision_):
            white = (white + 1j * noise(shape)) / np.sqrt(2)
        if np.isfinite(self.df_):
            white *= np.sqrt(self.df_ / rng.chisquare(self.df_, (len(vertex), 1)))
        roots = np.linalg.inv(np.linalg.cholesky(self.precision_[used])).conj().transpose(0, 2, 1)
        draws = self.mean_[vertex] + grouped_apply(roots, white, vertex_among_used)
        return margins.values(draws) if (margins := self._margins) else draws

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of release 1 has a warm start's axes beside it."""
        axes, solution = state.pop("_axes", None), state.get("_solution")
        if axes is not None and solution is not None:
            state["_solution"] = FullSolution.of(solution, axes=axes)
        super().__setstate__(state)

    def _check_options(self) -> None:
        super()._check_options()
        non_negative("trace", self.trace)
        non_negative("ridge", self.ridge)
        if isinstance(self.latent, bool):
            raise ValueError(
                f"latent is the price of hidden factors, not {self.latent}; give a positive "
                "number, or let Tuned choose one"
            )
        if self.latent is not None and not non_negative("latent", self.latent):
            raise ValueError(
                "latent is the price of hidden factors, and at 0 they would explain everything; "
                "give a positive number, or None for no factors"
            )
        if non_negative("latent_strength", self.latent_strength) and self.latent is None:
            raise ValueError("latent_strength couples the hidden factors, so it needs latent")
        if self.df is not None and not (isinstance(self.df, Real) and self.df > 2):
            raise ValueError(
                f"df must be a number above 2, or None for a Gaussian, not {self.df!r}; up to 2, "
                "Student's t has no covariance"
            )
        if not isinstance(self.copula, bool | np.bool_):
            raise ValueError(f"copula must be True or False, not {self.copula!r}")
        if self.copula and self._tails:
            raise ValueError("copula=True makes each column normal, so df has no tails to model")
        if self.checkpoint is not None and (self.missing == "model" or self._tails):
            raise ValueError(
                "checkpoint does not go with df or missing='model', which solve a series of "
                "problems; leave it out, and go on from an earlier fit with warm_start=True"
            )

    @property
    def _tails(self) -> float | None:
        """``df``, unless it means a Gaussian."""
        return None if self.df is None or np.isinf(self.df) else float(self.df)

    def _obstacle_to_shards(self) -> str | None:
        if self.latent is not None:
            return "latent pads the loadings to the greatest rank of all vertices"
        if self.copula:
            return "copula=True ranks the rows of all vertices together"
        return "df alternates between whole fits" if self._tails else super()._obstacle_to_shards()

    def _search_range(self, name: str, summary: Summary) -> tuple[float, float, float] | None:
        """The low end, start and high end of a search, where only this model knows the scale."""
        if name not in ("latent", "latent_strength"):
            return None
        weights = loss_weights(summary.statistics["counts"], self.weighting)
        return factor_range(name, first_covariances(summary), weights, summary.statistics["counts"])

    def _maximizes_likelihood(self) -> bool:
        return not self.copula

    def _count_parameters(self, free: float) -> float:
        tails = float(self.df_ < np.inf)
        if not hasattr(self, "rank_"):
            return free + tails
        units, n = np.outer(self.scale_, self.scale_), len(self.variables_)
        weights = loss_weights(self.counts_, self.weighting)
        graph = self.graph_.scaled(self.latent_strength)
        free += low_rank_freedom(
            self.rank_, self.low_rank_ * units, self.scatter_ / units, weights, graph
        )
        most = int(np.count_nonzero(weights)) * Packing(n, np.iscomplexobj(self.mean_)).size
        return min(free, float(most)) + tails

    def _problem(self, summary: Summary) -> Problem:
        if summary.is_indefinite and not self.ridge:
            check_optimum(self, summary)
        if self._tails and "patterns" not in summary.statistics:
            raise ValueError("df weighs each row by its distance, so it needs fit, and the rows")
        if self.copula and "margins" not in summary.statistics:
            raise ValueError(
                "copula=True ranks the rows, so it needs fit; a matrix of rank or polychoric "
                "correlations needs no copula"
            )
        problem = super()._problem(summary)
        if self.latent is None:
            return problem
        graph = summary.schema.graph.scaled(self.latent_strength)
        return replace(problem, methods=(*problem.methods, HiddenFactors(self.latent, graph)))

    def _methods_for(self, summary: Summary) -> tuple[Method, ...]:
        first, *others = self._methods if self.latent is None else (track_axes, try_empty_network)
        if "patterns" not in summary.statistics:
            return first, *others
        return first, expectation_maximization(summary, self._tails), *others

    def _alpha_max(self, summary: Summary) -> float:
        if self.latent is None and "patterns" not in summary.statistics:
            return super()._alpha_max(summary)
        return alpha_max_by_fit(self, summary)

    def _parameter_size(self, n_variables: int) -> int:
        return n_variables * (n_variables + 1) // 2

    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> GaussianLoss:
        covariances, packing = sample_covariances(summary)
        counts, variables = summary.statistics["counts"], summary.schema.variables
        zeros = zeros_mask(self.zeros, variables, directed=False)
        on_diagonal = self.trace + self.alpha * self.penalize_diagonal
        off_diagonal = self.alpha + (coupling.strength if isinstance(coupling, Group) else 0.0)
        if "patterns" in summary.statistics:
            check_measured(summary, coupling, zeros, bool(off_diagonal or self.ridge))
        if not on_diagonal and not self.ridge:
            remedies = "trace or ridge above 0", "alpha, trace or ridge above 0"
            sparse = off_diagonal > 0
            held = zeros
            if sparse and (blocks := self._blocks_for(summary.schema)):  # no term acts within them
                sparse, held = False, ~blocks.spread(np.eye(len(blocks.names), dtype=bool))
                remedies = remedies[0], remedies[0] + ", or make the blocks smaller"
            check_bounded(covariances, counts, packing, coupling, variables, sparse, held, remedies)
        share = len(weights) / weights.sum()
        terms = share * on_diagonal, share * off_diagonal, share * self.ridge
        # Without terms that single out the variables, any rotation of them is the same problem.
        is_isotropic = not self.alpha and zeros is None and not isinstance(coupling, Fused | Group)
        is_isotropic = is_isotropic and self.link_weights is None and self.blocks is None
        is_isotropic = is_isotropic and self.latent is None
        axes = principal_axes(pooled_mean(weights, covariances), packing) if is_isotropic else None
        covariances = rotate(covariances, packing, axes)
        variances, guess = pooled_guess(weights / weights.sum() @ covariances, packing, *terms)
        loss = GaussianLoss(covariances, counts, packing, variances, guess, zeros)
        loss.axes = axes
        return loss

    def _penalties(self, loss: GaussianLoss) -> list[Any]:
        linear = self.trace * (loss.packing.rows == loss.packing.cols) if self.trace else 0.0
        return [*super()._penalties(loss), SmoothTerms(self.ridge, linear)]

    def _set_parameters(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        theta, loss = solution.theta, problem.loss
        assert isinstance(loss, GaussianLoss)
        packing, scale = loss.packing, summary.scaling.scale
        full = FullSolution.of(solution)
        theta = theta if full.low_rank is None else theta - full.low_rank
        self._warn_of_singular_vertices(theta, loss)
        if loss.axes is not None:
            theta = rotate(theta, packing, loss.axes.conj().T)
            # Rotating may round a nearly singular matrix out of the cone.
            theta[~np.isfinite(log_det(packing, theta)), : packing.n] *= 1 + 1e-12 * packing.n
        self.mean_, self.duality_gap_ = summary.scaling.means, solution.duality_gap
        if full.shifts is not None:
            self.mean_ = self.mean_ + full.shifts * scale
        self.df_ = self._tails or np.inf
        for name in (*_OF_FACTORS, "_stored_margins"):
            self.__dict__.pop(name, None)
        if self.copula:
            self._stored_margins = summary.statistics["margins"].stored()
        is_plain = self.latent is None and "patterns" not in summary.statistics
        self._sparse_stack = stack_if_sparse(theta, packing, scale) if is_plain else None
        if self._sparse:
            for name in self._derived:
                self.__dict__.pop(name, None)
            return
        units = scale[packing.rows] * scale[packing.cols]
        self.precision_ = packing.unpack(theta / units)
        self.covariance_ = packing.unpack(inverse(packing, theta) * units / (1 - 2 / self.df_))
        if "patterns" in summary.statistics:
            warn_of_inflated(summary, self.covariance_)
        if full.low_rank is not None:
            self._set_factors(*(packing.unpack(a / units) for a in (full.theta, full.low_rank)))

    def _set_factors(self, sparse: Array, low_rank: Array) -> None:
        self.sparse_precision_, self.low_rank_ = sparse, low_rank
        deviations = np.sqrt(np.einsum("k,kii->i", self.counts_, self.covariance_).real)
        self.rank_, self.loadings_ = factors(
            sparse, low_rank, deviations / self.counts_.sum() ** 0.5
        )
        empty = np.flatnonzero(self.counts_ == 0).tolist()
        if empty and self.rank_.any() and not self.latent_strength:
            warn(
                f"the vertices {listing((self.vertices_[k] for k in empty), len(empty))} have no "
                "data, so their covariance lacks the hidden factors. Set latent_strength above 0 "
                "to let them borrow their neighbours'.",
                RuntimeWarning,
            )

    def _warn_of_singular_vertices(self, theta: Array, loss: GaussianLoss) -> None:
        empty = np.flatnonzero(self.counts_ == 0)
        if not len(empty) or not (self.trace or self.alpha):
            return
        n = loss.packing.n
        shifted = theta[empty] * loss.balance
        shifted[:, :n] -= vanishing(self.tol) * (loss.first_guess * loss.balance)[:n].min() / n
        singular = empty[~np.isfinite(log_det(loss.packing, shifted))]
        option = "trace" if self.trace else "alpha"
        warn_of_singular_vertices(self.vertices_, singular, option, "precision", "covariance")

    def _precisions(self, vertices: Array) -> Array:
        return self.precision_[vertices]

    def _check_conditional(self) -> None:
        if self._margins:
            raise ValueError(
                "under copula=True the variables are not Gaussian, so conditional does not apply; "
                "impute gives their medians, and sample their distribution"
            )

    def _completed(self, rows: Rows) -> Array:
        if not (margins := self._margins):
            return super()._completed(rows)
        medians = margins.values(posterior(self, margins, rows).means)
        return np.where(np.isnan(rows.X), medians, rows.X)

    def _distances(self, rows: Rows) -> Array:
        if np.iscomplexobj(rows.X) and not np.iscomplexobj(self.mean_):
            raise ValueError("X is complex, but the model was fitted to real data")
        if margins := self._margins:
            rows = replace(rows, X=margins.scores(rows.X))
        if self.missing == "model" and np.isnan(rows.X).any():
            patterns, precision, mean = by_pattern(self, rows)
            return patterns.distances(precision, mean)
        centred = rows.X - self.mean_[rows.vertex]
        if self._sparse:
            return self._sparse.distances(centred, rows.vertex)
        weighted = grouped_apply(self.precision_, centred, rows.vertex)
        return np.einsum("ri,ri->r", centred.conj(), weighted).real

    def _log_likelihood(self, rows: Rows) -> Array:
        if margins := self._margins:
            return posterior(self, margins, rows).log_density
        has_tails = np.isfinite(self.df_)
        if len(rows) and (has_tails or (self.missing == "model" and np.isnan(rows.X).any())):
            patterns, precision, mean = by_pattern(self, rows)
            return patterns.log_likelihood(precision, mean, self.df_ if has_tails else None)
        n, is_complex = len(self.variables_), np.iscomplexobj(self.mean_)
        packing = Packing(n, is_complex)
        used, vertex = np.unique(rows.vertex, return_inverse=True)
        if self._sparse:
            log_dets = self._sparse.log_dets(used)
        else:
            log_dets = log_det(packing, packing.pack(self.precision_[used]))
        fit = log_dets[vertex] - self._distances(rows)
        return fit - n * np.log(np.pi) if is_complex else (fit - n * np.log(2 * np.pi)) / 2

    def _vertex_value(self, name: str, index: int) -> Any:
        if name == "partial_correlation":
            return _partial_correlations(self._link_coefficients(index))
        if name == "scatter":
            return self._vertex_value("covariance", index) * (1 - 2 / self.df_)
        if name == "loadings":
            return self.loadings_[index, :, : self.rank_[index]]
        if self._sparse and name == "precision":
            return self._sparse[index].toarray()
        if self._sparse and name == "covariance":
            return self._sparse.covariance(index)
        return super()._vertex_value(name, index)

    def _link_weights(self, vertices: slice) -> Array:
        if self._sparse:
            chosen = range(len(self.mean_))[vertices]
            return np.stack([self._vertex_value("partial_correlation", k) for k in chosen])
        weights = _partial_correlations(self._linked[vertices])
        return np.abs(weights) if np.iscomplexobj(weights) else weights

    def _links(self, vertices: slice, threshold: float) -> tuple[Array, ...]:
        if not self._sparse or self._blocks:
            return super()._links(vertices, threshold)
        links = self._sparse.links(vertices)
        is_kept = np.abs(links[-1]) > non_negative("threshold", threshold)
        return tuple(column[is_kept] for column in links)

    def _link_coefficients(self, index: int) -> Array:
        return self._vertex_value("precision", index) if self._sparse else self._linked[index]


def _partial_correlations(precision: Array) -> Array:
    roots = np.sqrt(np.einsum("...ii->...i", precision).real)
    partial = 0.0 - precision / (roots[..., :, None] * roots[..., None, :])
    np.einsum("...ii->...i", partial)[:] = 1.0
    return partial
