"""Stratified graphical models of time series, from nonparametric spectra.

At each frequency the loss is that of a complex covariance. A link groups one entry over all
frequencies, since two series are conditionally independent only if it is zero at every one.
"""

import copy
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import one_of, positive, whole_number
from stratgm._typing import Array
from stratgm.data._rows import Rows
from stratgm.data._summary import Summary
from stratgm.estimators._base import estimator_class
from stratgm.estimators._boundedness import check_bounded, vanishing, warn_of_singular_vertices
from stratgm.estimators._docs import shared_docs
from stratgm.estimators._frequency import FrequencyMethods, coherence, select_band
from stratgm.estimators._masks import zeros_mask
from stratgm.estimators._series import SeriesEstimator
from stratgm.estimators._spectral import _periodograms
from stratgm.estimators._spectral._reader import SpectrumReader
from stratgm.losses._spectral import SpectralLoss, SpectrumPacking, pooled_guess
from stratgm.penalties._couplings import Coupling, Group
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution

INDEFINITE = 1e-10  # a negative eigenvalue, relative to the variances, that is not rounding


@shared_docs
@estimator_class
class StratifiedSpectral(FrequencyMethods, SeriesEstimator):
    """A sparse inverse spectrum per vertex: the graphical lasso of Jung, Hannak and Görtz.

    With S[f] an estimate of the spectrum at the frequency f / F, the loss is the mean over f of
    ``tr(S[f] theta[f]) - log det theta[f]``. A link is one entry of theta at all frequencies, and
    its norm is its root mean square. Where it is zero, two series are independent given all others.

    Parameters
    ----------
    {parameters}
    {center}
    method : {"blackman-tukey", "multitaper"}, default "blackman-tukey"
    window : str, tuple or array, default "parzen"
        The weights w[0 ... M] of the lags, or a window as ``scipy.signal.get_window`` names it.
        "parzen", "bartlett" and "bohman" never make the estimate indefinite.
    max_lag : int, optional
        M for a named window; more lags resolve finer detail with more noise. By default twice
        the fourth root of the rows per vertex, and at most 32 or half a typical recording.
    bandwidth : float, optional
        The full width in Hz over which the multitaper method averages; by default the spacing
        of the frequencies.
    n_freqs : int, optional
        F. By default 2 M; for the multitaper method, one per bandwidth, or else 16.
    bound : float, optional
        An upper bound on the eigenvalues of theta[f], in standardised units.
    sampling_rate : float, default 1
        In Hz.
    zeros : Boolean array of shape (n, n), or list of pairs of variables, optional
        Links held at zero.

    Attributes
    ----------
    precision_ : complex ndarray of shape (K, F, n, n)
        The inverse of the spectrum per cycle per sample, whatever the sampling rate. The weights
        of the network are the root mean squares of the partial coherences.
    link_norms_ : ndarray of shape (K, n, n)
        The root mean square of each entry of ``precision_``.
    frequencies_ : ndarray of shape (F,)
        In Hz. Those above half the sampling rate stand for negative ones.
    window_ : ndarray of shape (M + 1,), or None for the multitaper method
    mean_ : ndarray of shape (K, n)
    {attributes}

    Notes
    -----
    `alpha_max` is only an upper bound if ``bound`` is active, with the eigen coupling, and with the
    network coupling if the diagonal is penalised or equal vertices form a cycle.

    `score` is Whittle's likelihood: each recording is taken to be periodic, with the nearest
    fitted matrix at each of its frequencies.

    Examples
    --------
    >>> from stratgm import StratifiedSpectral, datasets
    >>> X, _ = datasets.make_star(6, n_links=2, link=0.2).sample(2000, random_state=0)
    >>> model = StratifiedSpectral(alpha=0.2, sampling_rate=100).fit(X)
    >>> sorted(model.network().edges)
    [(0, 1), (0, 2)]
    >>> frequencies, coherence = model.partial_coherence(band=(8, 12))
    """

    _: KW_ONLY
    method: str = "blackman-tukey"
    window: Any = "parzen"
    max_lag: int | None = None
    bandwidth: float | None = None
    n_freqs: int | None = None
    bound: float | None = None
    sampling_rate: float = 1.0
    zeros: Any = None

    _stored = ("precision_", "mean_", "window_", "_in_network")
    _per_vertex = ("precision", "link_norms", "mean")
    _reader_class = SpectrumReader

    @property
    def frequencies_(self) -> Array:
        check_is_fitted(self)
        n_freqs = self.precision_.shape[1]
        return np.arange(n_freqs) / n_freqs * self.sampling_rate

    @property
    def link_norms_(self) -> Array:
        check_is_fitted(self)
        return self._root_mean_square(self.precision_)

    def in_band(self, band: Any) -> Self:
        """A copy whose networks and ``link_norms_`` use only the frequencies (low, high) in Hz."""
        n_freqs = len(self.frequencies_)
        folded = np.minimum(np.arange(n_freqs), n_freqs - np.arange(n_freqs))
        inside = np.arange(n_freqs)[select_band(self.frequencies_[: n_freqs // 2 + 1], band)]
        model = copy.copy(self)
        model._in_network = np.isin(folded, inside)
        return model

    def _check_options(self) -> None:
        super()._check_options()
        one_of("method", self.method, ("blackman-tukey", "multitaper"))
        positive("sampling_rate", self.sampling_rate)
        if self.bound is not None:
            positive("bound", self.bound)
        if self.n_freqs is not None:
            whole_number("n_freqs", self.n_freqs)
        is_named = _periodograms.is_named(self.window)
        if self.method == "multitaper":
            if self.max_lag is not None or not is_named or self.window != "parzen":
                raise ValueError("method='multitaper' takes bandwidth, not window or max_lag")
            if positive("bandwidth", self.bandwidth or self.sampling_rate) > self.sampling_rate:
                raise ValueError(
                    f"bandwidth={self.bandwidth} Hz exceeds sampling_rate={self.sampling_rate}"
                )
        elif self.bandwidth is not None:
            raise ValueError("bandwidth is for method='multitaper'; with a window, set max_lag")
        elif not is_named and self.max_lag is not None:
            raise ValueError("max_lag is for a named window; an array's length sets its lags")
        elif is_named:
            _periodograms.lag_window(self.window, whole_number("max_lag", self.max_lag or 0, 0))

    @property
    def _estimate(self) -> SpectrumReader:
        return SpectrumReader.of(self)

    def _parameter_size(self, n_variables: int) -> int:
        if self.method == "multitaper":
            n_freqs = self._estimate.multitaper_grid()[0]
        else:
            n_freqs = self.n_freqs or 2 * (self._estimate.given_lags() or 4)
        return n_freqs * n_variables * (n_variables + 1) // 2

    def _count_parameters(self, free: float) -> float:
        """Smoothing leaves a link only as many free values as the smoother's trace."""
        if self.window_ is None:
            trace = 1 / self._estimate.multitaper_grid()[1]
        else:
            trace = 2 * self.window_.sum() - self.window_[0]
        return float(free * min(1.0, trace / self.precision_.shape[1]))

    def _spectra(self, summary: Summary) -> tuple[Array, SpectrumPacking]:
        """Each vertex's S in the solver's units, shape (K, F // 2 + 1, n, n)."""
        statistics, n = summary.statistics, summary.schema.n_variables
        counts = np.maximum(statistics["counts"], 1.0)[:, None, None, None]
        window = self._estimate.lag_weights(statistics)
        if window is None:
            return statistics["spectra"] / counts, SpectrumPacking(
                n, self._estimate.multitaper_grid()[0]
            )
        n_freqs = self.n_freqs or max(2 * (len(window) - 1), 1)
        sums = statistics["autocovariances"]
        spectra = _periodograms.blackman_tukey(sums, window, n_freqs) / counts
        variances = np.einsum("kii->ki", sums[:, 0]) / counts[:, :, 0, 0]
        roots = np.sqrt(np.where(variances > 0, variances, 1.0))[:, None, :, None]
        least = np.linalg.eigvalsh(spectra / roots / roots.swapaxes(2, 3))[:, :, 0]
        if least.min() < -INDEFINITE:
            k, f = divmod(int(least.argmin()), least.shape[1])
            raise ValueError(
                f"window makes the spectrum of vertex {summary.schema.graph.labels[k]!r} "
                f"indefinite at {f / n_freqs * self.sampling_rate:g} Hz (eigenvalue "
                f"{least.min():.2g} in units of the variances); use a window whose Fourier "
                "transform is never negative, such as 'parzen', 'bartlett' or 'bohman'"
            )
        return spectra, SpectrumPacking(n, n_freqs)

    def _loss(self, summary: Summary, coupling: Coupling, weights: Array) -> SpectralLoss:
        grouped = coupling.strength if isinstance(coupling, Group) else 0.0
        on, off = self.alpha * self.penalize_diagonal, self.alpha + grouped  # the diagonal
        spectra, packing = self._spectra(summary)
        counts, variables = summary.statistics["counts"], summary.schema.variables
        zeros = zeros_mask(self.zeros, variables, directed=False)
        if self.bound is None and not on:
            for part in packing.parts:
                for f in part.numbers:
                    at = f" for the spectrum at {f / packing.n_freqs * self.sampling_rate:g} Hz"
                    remedies = f"a bound{at}", f"alpha above 0 or a bound{at}"
                    matrices = part.packing.pack(spectra[:, f]), counts, part.packing
                    check_bounded(*matrices, coupling, variables, off > 0, zeros, remedies)
        bound, share = self.bound or np.inf, len(weights) / weights.sum()
        pooled = np.tensordot(weights / weights.sum(), spectra, 1)
        guess = pooled_guess(pooled, share * on, share * off, bound)
        return SpectralLoss(packing.pack(spectra), counts, packing, *guess, bound, zeros)

    def _set_parameters(self, solution: Solution, problem: Problem, summary: Summary) -> None:
        theta, loss = solution.theta, problem.loss
        assert isinstance(loss, SpectralLoss)
        scale, n_freqs = summary.scaling.scale, loss.packing.n_freqs
        half = loss.packing.unpack(theta) / np.outer(scale, scale)
        self.precision_ = np.hstack([half, half[:, (n_freqs - 1) // 2 : 0 : -1].conj()])
        self.mean_, self.window_ = (
            summary.scaling.means,
            self._estimate.lag_weights(summary.statistics),
        )
        self._in_network = np.ones(n_freqs, bool)
        if self.alpha and self.penalize_diagonal:
            self._warn_of_singular_vertices(theta, loss)

    def _warn_of_singular_vertices(self, theta: Array, loss: SpectralLoss) -> None:
        empty = np.flatnonzero(self.counts_ == 0)
        both = np.vstack([loss.first_guess, theta[empty]]) * loss.balance
        least = np.linalg.eigvalsh(loss.packing.unpack(both))[:, :, 0]
        singular = empty[(least[1:] < vanishing(self.tol) * least[0]).any(axis=1)]
        warn_of_singular_vertices(self.vertices_, singular, "alpha", "inverse spectrum", "spectrum")

    def _inverse_spectrum(self, n_freqs: int | None) -> tuple[Array, Array]:
        fitted = self.precision_.shape[1]
        if n_freqs is not None and fitted % whole_number("n_freqs", n_freqs):
            raise ValueError(
                f"the model is known at {fitted} frequencies, so n_freqs must divide that, "
                f"not be {n_freqs}; fit it with n_freqs={n_freqs}"
            )
        f = np.arange(0, fitted // 2 + 1, fitted // (n_freqs or fitted))
        return f / fitted, self.precision_[:, f]

    def _log_likelihood(self, rows: Rows) -> Array:
        used, vertex = np.unique(rows.vertex, return_inverse=True)
        centred = replace(rows, X=rows.X - self.mean_[rows.vertex], vertex=vertex)
        n_freqs = self.precision_.shape[1]
        half = self.precision_[used, : n_freqs // 2 + 1]
        return _periodograms.whittle_log_likelihood(centred, half, n_freqs)

    def _root_mean_square(self, matrices: Array) -> Array:
        return np.sqrt((np.abs(matrices[..., self._in_network, :, :]) ** 2).mean(axis=-3))

    def _vertex_value(self, name: str, index: int) -> Any:
        if name == "link_norms":
            return self._root_mean_square(self.precision_[index])
        return super()._vertex_value(name, index)

    def _link_weights(self, vertices: slice) -> Array:
        return self._root_mean_square(coherence(self.precision_[vertices]))

    def _link_coefficients(self, index: int) -> Array:
        return self.precision_[index, self._in_network]
