"""Spectra and coherences of fitted models, by frequency in Hz."""

from abc import ABC, abstractmethod
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import positive
from stratgm._typing import Array


class FrequencyMethods(ABC):
    """The views of a model that has an inverse spectrum and a ``sampling_rate`` option."""

    sampling_rate: float

    @abstractmethod
    def _inverse_spectrum(self, n_freqs: int | None) -> tuple[Array, Array]:
        """Frequencies f from 0 to 1/2 in cycles per sample, and inv(S) there: (K, F, n, n).

        ``S(f) = sum(E[x(t + m) x(t)'] exp(-2 pi i m f))`` over all lags m, in the data's units.
        ``n_freqs`` counts the points round the whole circle; None leaves it to the model.
        """

    def spectrum(self, *, band: Any = None, n_freqs: int | None = None) -> tuple[Array, Array]:
        """The two-sided cross-spectral density, in the data's units squared per Hz.

        Its integral over positive and negative frequencies is the covariance.

        Parameters
        ----------
        band : (low, high), optional
            The frequencies to keep, in Hz, both ends included.
        n_freqs : int, optional
            The frequencies are the multiples of ``sampling_rate / n_freqs``.

        Returns
        -------
        frequencies : ndarray of shape (F,)
            In Hz, from 0 to at most half the sampling rate. Negative ones hold the conjugates.
        spectrum : complex ndarray of shape (K, F, n, n)
        """
        frequencies, inverse = self._in_band(band, n_freqs)
        return frequencies, hermitian_inverse(inverse) / self.sampling_rate

    def coherence(self, *, band: Any = None, n_freqs: int | None = None) -> tuple[Array, Array]:
        """The frequencies, and ``|S_ij| / sqrt(S_ii S_jj)`` of shape (K, F, n, n).

        It is not squared. The arguments are those of `spectrum`.
        """
        frequencies, inverse = self._in_band(band, n_freqs)
        return frequencies, coherence(hermitian_inverse(inverse))

    def partial_coherence(
        self, *, band: Any = None, n_freqs: int | None = None
    ) -> tuple[Array, Array]:
        """The frequencies, and the coherence of i and j given all others: (K, F, n, n).

        It is not squared, and is exactly 0 where the inverse spectrum is. The arguments are
        those of `spectrum`.
        """
        frequencies, inverse = self._in_band(band, n_freqs)
        return frequencies, coherence(inverse)

    def _in_band(self, band: Any, n_freqs: int | None) -> tuple[Array, Array]:
        check_is_fitted(self)
        cycles, inverse = self._inverse_spectrum(n_freqs)
        frequencies = cycles * positive("sampling_rate", self.sampling_rate)
        keep = select_band(frequencies, band)
        return frequencies[keep], inverse[:, keep]


def hermitian_inverse(matrices: Array) -> Array:
    inverse = np.linalg.inv(matrices)
    return (inverse + inverse.conj().swapaxes(-1, -2)) / 2


def coherence(matrices: Array) -> Array:
    """The coherence from spectra, or the partial coherence from inverse spectra."""
    roots = np.sqrt(np.einsum("...ii->...i", matrices).real)
    return np.minimum(np.abs(matrices) / (roots[..., :, None] * roots[..., None, :]), 1.0)


def select_band(frequencies: Array, band: Any) -> slice:
    """The rising ``frequencies`` that lie in ``band``, which is (low, high) or None for all."""
    if band is None:
        return slice(None)
    is_pair = np.shape(band) == (2,) and all(isinstance(end, Real) for end in band)
    if not is_pair or not 0 <= band[0] <= band[1]:
        raise ValueError(f"band must be (low, high) in Hz with 0 <= low <= high, not {band!r}")
    slack = 1e-12 * frequencies[-1]
    inside = np.flatnonzero((frequencies >= band[0] - slack) & (frequencies <= band[1] + slack))
    if not len(inside):
        raise ValueError(
            f"band={band!r} holds none of the {len(frequencies)} frequencies from 0 to "
            f"{frequencies[-1]:g} Hz; check sampling_rate, widen the band, or raise n_freqs"
        )
    return slice(inside[0], inside[-1] + 1)
