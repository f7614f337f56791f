"""Graphical models of autoregressive processes: one sparse inverse spectrum per vertex.

The likelihood is not convex in the inverse spectrum's coefficients, so the loss is Songsiri's
relaxation of it. A few vertices are fitted through their duals, and large graphs by ADMM.
"""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from stratgm._checks import listing, one_of, positive, warn, whole_number
from stratgm._typing import Array
from stratgm.data._lags import autocovariance_sums, lagged_products
from stratgm.data._reader import SeriesReader, reader_class
from stratgm.data._rows import Rows
from stratgm.data._summary import Summary
from stratgm.estimators._ar._coupled import solve_jointly
from stratgm.estimators._ar._covariances import check_lagged_bounded, lagged_covariances, shrunk
from stratgm.estimators._ar._separate import DualSolution, solve_separately
from stratgm.estimators._autoregression import AutoregressiveEstimator
from stratgm.estimators._base import estimator_class
from stratgm.estimators._docs import shared_docs
from stratgm.estimators._frequency import FrequencyMethods
from stratgm.estimators._masks import zeros_mask
from stratgm.kernels._lag_packing import inverse_spectrum, lag_packing, peak_coherence
from stratgm.kernels._spectral_factor import autoregression
from stratgm.losses._ar._loss import ARLoss
from stratgm.penalties._couplings import Coupling, Group
from stratgm.solver._alpha_max import try_empty_network
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution

NORMS: dict[Any, float] = {"inf": np.inf, np.inf: np.inf, 2: 2.0, 1: 1.0}
DEFAULT_FREQS = 256


@reader_class
class ARReader(SeriesReader):
    lags: int
    method: str

    @property
    def lead_in(self) -> int:
        return self.lags

    def statistics(self, rows: Rows, n_vertices: int) -> dict[str, Any]:
        if self.method == "maxent":
            sums = autocovariance_sums(rows, self.lags, n_vertices)
            return {"counts": rows.counts(n_vertices), "autocovariances": sums}
        counts, products = lagged_products(rows, self.lags, n_vertices)
        return {"counts": counts, "products": products}


@shared_docs
@estimator_class
class StratifiedAR(FrequencyMethods, AutoregressiveEstimator):
    """An autoregressive process per vertex with a sparse inverse spectrum, after Songsiri.

    The inverse spectrum is ``Y_0 + sum(Y_l exp(-i l w) + Y_l' exp(i l w)) / 2``. Variables i and
    j are independent given all the others, at all times, where ``Y[:, i, j]`` and ``Y[:, j, i]``
    are zero; those entries form a link. With C the covariance of ``lags + 1`` successive rows,
    the loss is the least ``tr(C X) - log det X_00`` over the positive semidefinite X whose block
    diagonals sum to Y. If that X has rank n, it is twice the negative log-likelihood per row, up
    to a constant.

    Parameters
    ----------
    {parameters}
    {center}
    lags : int, default 1
        The order p. With 0 the model is static.
    method : {"ml", "maxent"}, default "ml"
        Conditional maximum likelihood, or maximum entropy. The second is biased on short
        recordings, but its relaxation is always exact and its models are always stable.
    norm : {"inf", 2, 1}, default "inf"
        The norm of a link, in ``alpha``'s penalty and in the fused coupling.
    zeros : Boolean array of shape (n, n), or list of pairs of variables, optional
        Pairs known to be conditionally independent.
    sampling_rate : float, default 1
        Rows per second, for the frequencies of `spectrum` and the coherences.

    Attributes
    ----------
    inverse_spectrum_coef_ : ndarray of shape (K, lags + 1, n, n)
        Y. The weights of the network are the peaks of the partial coherences.
    coef_ : ndarray of shape (K, lags, n, n)
        ``coef_[k, l, i, j]`` is the effect of variable j at lag l + 1 on variable i.
    noise_covariance_ : ndarray of shape (K, n, n)
    mean_ : ndarray of shape (K, n)
    exact_ : Boolean ndarray of shape (K,)
        Whether the relaxation was exact, with X of rank n. Where it was not, the fit warns, and
        the coefficients are those of the stable model with the inverse spectrum Y.
    duality_gap_ : float
        A proven bound on how far ``objective_`` is above the optimum. It is NaN where ADMM did
        the work: with checkpoints, and for coupled vertices that are many, empty or on a cluster.
    stable_, spectral_radius_ : ndarray of shape (K,)
    {attributes}

    Notes
    -----
    `alpha_max` is only an upper bound with the eigen coupling, and with the network coupling if
    equal vertices form a cycle or the diagonal is penalised. It may also be one where the
    relaxation is not exact.

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import StratifiedAR
    >>> X = np.random.default_rng(0).normal(size=(500, 3))
    >>> X[1:, 1] += 0.8 * X[:-1, 0]
    >>> model = StratifiedAR(lags=1, alpha=0.5).fit(X)
    >>> list(model.network().edges), bool(model.exact_[0])
    ([(0, 1)], True)
    """

    _: KW_ONLY
    lags: int = 1
    method: str = "ml"
    norm: str | float = "inf"
    zeros: Any = None
    sampling_rate: float = 1.0

    _stored = (
        *("coef_", "noise_covariance_", "inverse_spectrum_coef_", "mean_"),
        *("exact_", "duality_gap_"),
    )
    _per_vertex = (
        "inverse_spectrum_coef",
        "coef",
        "noise_covariance",
        "mean",
        "exact",
        "stable",
        "spectral_radius",
    )
    _reader_class = ARReader
    _methods = (try_empty_network, solve_separately, solve_jointly)

    def _check_options(self) -> None:
        super()._check_options()
        whole_number("lags", self.lags, 0)
        one_of("method", self.method, ("ml", "maxent"))
        one_of("norm", self.norm, NORMS)
        positive("sampling_rate", self.sampling_rate)

    def _maximizes_likelihood(self) -> bool:
        return self.method == "ml"

    def _parameter_size(self, n_variables: int) -> int:
        return n_variables * (n_variables + 1) // 2 + self.lags * n_variables**2

    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> ARLoss:
        counts, variables = summary.statistics["counts"], summary.schema.variables
        packing = lag_packing(len(variables), int(self.lags))
        C = lagged_covariances(summary.statistics, packing)
        zeros = zeros_mask(self.zeros, variables, directed=False)
        own = self.alpha * self.penalize_diagonal
        between = self.alpha + (coupling.strength if isinstance(coupling, Group) else 0.0)
        if not own:
            check_lagged_bounded(C, counts, packing, coupling, variables, between > 0, zeros)
        share = len(weights) / weights.sum()
        pooled = np.tensordot(weights / weights.sum(), C, 1)
        typical = shrunk(pooled, packing, share * between, share * own)
        return ARLoss(C, counts, packing, NORMS[self.norm], typical, zeros)

    def _set_parameters(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        theta, loss = solution.theta, problem.loss
        assert isinstance(loss, ARLoss)
        packing, scale = loss.packing, summary.scaling.scale
        if isinstance(solution, DualSolution):
            self.duality_gap_ = solution.duality_gap
            factors, exact = solution.factors, solution.exact
        else:
            self.duality_gap_ = np.nan
            factors, exact = loss.factors(theta)
        self.exact_: Array = exact
        coef, self.noise_covariance_ = autoregression(
            factors / (loss.deviations * np.tile(scale, packing.lags + 1))
        )
        shape = len(theta), packing.n, packing.lags, packing.n
        self.coef_ = np.ascontiguousarray(coef.reshape(shape).swapaxes(1, 2))
        self.inverse_spectrum_coef_ = packing.unpack(theta) / np.outer(scale, scale)
        self.mean_ = summary.scaling.means
        if self.converged_ and len(loose := np.flatnonzero(~self.exact_)):
            labels = listing((self.vertices_[k] for k in loose.tolist()), len(loose))
            warn(
                f"the relaxation is not exact{f' at vertex {labels}' * (len(theta) > 1)}: the "
                f"optimal X has a rank above {packing.n}, so the fitted model may not be the most "
                "likely one with its links. Use longer recordings, fewer lags, or method='maxent'.",
                RuntimeWarning,
            )

    def _inverse_spectrum(self, n_freqs: int | None) -> tuple[Array, Array]:
        count = DEFAULT_FREQS if n_freqs is None else whole_number("n_freqs", n_freqs)
        cycles = np.arange(count // 2 + 1) / count
        return cycles, inverse_spectrum(self.inverse_spectrum_coef_, 2 * np.pi * cycles)

    def _link_weights(self, vertices: slice) -> Array:
        return peak_coherence(self.inverse_spectrum_coef_[vertices], DEFAULT_FREQS)

    def _link_coefficients(self, index: int) -> Array:
        return self.inverse_spectrum_coef_[index]
