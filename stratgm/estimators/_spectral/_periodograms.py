"""Nonparametric spectra at the frequencies f / F for f = 0 ... F // 2, and Whittle's likelihood."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from stratgm._pooling import pooled_mean
from stratgm._typing import Array
from stratgm.data._lags import CHUNK
from stratgm.data._rows import Rows
from stratgm.kernels._groups import grouped_apply, grouped_products

MOST_DEFAULT_LAGS = 32
MOST_TAPERS = 16  # per segment; a longer recording is cut into several


def is_named(window: Any) -> bool:
    """Whether it is a window's name, or a tuple of a name and parameters."""
    is_tuple = isinstance(window, tuple) and len(window) > 0
    return isinstance(window[0] if is_tuple else window, str)


def lag_window(window: Any, max_lag: int) -> Array:
    """w[0 ... max_lag] of one of SciPy's windows."""
    from scipy.signal import get_window

    try:
        wide, narrow = (get_window(window, 2 * max_lag + more, fftbins=False) for more in (3, 1))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "window must be an array of weights, or a name that scipy.signal.get_window knows, "
            f"such as 'parzen', 'bartlett' or 'bohman', not {window!r} ({error})"
        ) from None
    # A window that ends in zeros is widened, so that max_lag is its last lag with any weight.
    half = wide[max_lag + 1 : -1] if abs(wide[0]) < 1e-12 else narrow[max_lag:]
    return half / half[0]


def given_window(window: Any) -> Array:
    """The checked weights, without a tail that is lost in rounding."""
    try:
        weights = np.array(window, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.ndim != 1 or not weights.size or not np.isfinite(weights).all():
        raise ValueError(f"window must be a name, or finite weights w[0 ... M], not {window!r}")
    if not 0 < np.abs(weights).max() <= weights[0]:
        raise ValueError(
            "window must hold the weights of the lags 0 ... M and be largest at lag 0, or the "
            "spectrum is indefinite; of a symmetric window, pass the half from its middle on"
        )
    return weights[: np.flatnonzero(np.abs(weights) > 1e-17 * weights[0])[-1] + 1]


def default_max_lag(counts: Array, n_runs: float) -> int:
    """Twice the fourth root of the rows per vertex, and at most half a typical recording."""
    rule = round(2 * float(pooled_mean(np.sign(counts), counts)) ** 0.25)
    return int(min(rule, counts.sum() / n_runs // 2, MOST_DEFAULT_LAGS))


def blackman_tukey(autocovariances: Array, window: Array, n_freqs: int) -> Array:
    """(K, at least M + 1, n, n) -> (K, F // 2 + 1, n, n)."""
    n_vertices, _, n, _ = autocovariances.shape
    lags = np.arange(len(window))
    waves = _waves(n_freqs, len(window)) * np.where(lags > 0, window, window / 2)
    flat = autocovariances[:, : len(window)].reshape(n_vertices, len(window), n * n)
    half = (waves.real @ flat + 1j * (waves.imag @ flat)).reshape(n_vertices, -1, n, n)
    return half + half.conj().swapaxes(2, 3)


def _waves(n_freqs: int, length: int) -> Array:
    turns = np.outer(np.arange(n_freqs // 2 + 1), np.arange(length)) % n_freqs
    return np.exp(-2j * np.pi * turns / n_freqs)


def runs(rows: Rows) -> tuple[Array, Array]:
    """The first row and the length of each stretch of one recording at one vertex."""
    assert rows.recording is not None
    changes = np.flatnonzero(np.diff(rows.recording) | np.diff(rows.vertex)) + 1
    edges = np.r_[0, changes, len(rows)]
    return edges[:-1], np.diff(edges)


def _by_length(starts: Array, lengths: Array, width: int) -> Iterator[Array]:
    """Row numbers of shape (stretches, length), in batches of modest size."""
    for length in np.unique(lengths):
        first = starts[lengths == length]
        size = max(1, CHUNK // (length * width))
        for begin in range(0, len(first), size):
            yield first[begin : begin + size, None] + np.arange(length)


def multitaper_sums(rows: Rows, n_freqs: int, bandwidth: float, n_vertices: int) -> Array:
    """Thomson's estimate of each stretch times its length, summed: (K, F // 2 + 1, n, n).

    ``bandwidth`` is the tapers' full width in cycles per sample.
    """
    starts, lengths = runs(rows)
    pieces = np.ceil(lengths * bandwidth / (MOST_TAPERS + 1)).astype(int)
    run = np.repeat(np.arange(len(starts)), pieces)
    piece = np.arange(len(run)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    first, last = (starts[run] + lengths[run] * (piece + end) // pieces[run] for end in (0, 1))

    n = rows.X.shape[1]
    sums = np.zeros((n_vertices, n_freqs // 2 + 1, n, n), complex)
    for index in _by_length(first, last - first, n * MOST_TAPERS):
        length = index.shape[1]
        tapers = _tapers(length, bandwidth)
        tapers *= np.sqrt(length / len(tapers))
        vertex, segments = np.repeat(rows.vertex[index[:, 0]], len(tapers)), rows.X[index]
        for f, wave in enumerate(_waves(n_freqs, length)):
            transform = (tapers * wave.real) @ segments + 1j * ((tapers * wave.imag) @ segments)
            transform = transform.reshape(-1, n)
            sums[:, f] += grouped_products(transform, transform, vertex, n_vertices)
    return sums


def _tapers(length: int, bandwidth: float) -> Array:
    """The Slepian sequences of unit norm that are well inside the band, and at least one."""
    from scipy.signal.windows import dpss

    if length <= 2:
        return np.full((1, length), length**-0.5)
    count = max(1, int(length * bandwidth + 1e-9) - 1)
    return dpss(length, length * min(bandwidth, 1 - 1e-9) / 2, count, norm=2).copy()


def whittle_log_likelihood(rows: Rows, precision: Array, n_freqs: int) -> Array:
    """Each centred row's share of the likelihood of its stretch, which is taken to be periodic.

    Each Fourier frequency of a stretch uses the nearest matrix of ``precision``, which has the
    shape (K, F // 2 + 1, n, n).
    """
    n, last = rows.X.shape[1], n_freqs // 2
    # A stretch's frequency 1/2 needs a real matrix, even if F is odd.
    matrices = np.concatenate([precision, precision[:, -1:].real], axis=1).reshape(-1, n, n)
    log_dets = np.linalg.slogdet(matrices)[1]
    values = np.empty(len(rows))
    for index in _by_length(*runs(rows), n):
        length, x = index.shape[1], rows.X[index]
        f = np.arange(length // 2 + 1)
        nearest = (2 * f * n_freqs + length) // (2 * length)
        nearest[2 * f == length] = last + 1
        which = rows.vertex[index[:, :1]] * (last + 2) + nearest
        transform = np.fft.rfft(x, axis=1)
        weighted = grouped_apply(matrices, transform.reshape(-1, n), which.ravel())
        filtered = np.fft.irfft(weighted.reshape(transform.shape), length, axis=1)
        log_det = log_dets[which] @ np.where(2 * f % length == 0, 1, 2) / length
        values[index] = log_det[:, None] - np.einsum("sti,sti->st", x, filtered)
    return (values - n * np.log(2 * np.pi)) / 2
