"""Filtered Gaussian noise whose conditional independence graph is a star."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stratgm._checks import positive, whole_number
from stratgm._typing import Array
from stratgm.datasets._sampling import sample_sizes
from stratgm.kernels._recursion import draw


@dataclass(frozen=True, eq=False, repr=False)
class SpectralTruth:
    """The processes ``x(t) = sum(taps[m] * e(t - m))`` of `make_star`, with white noise e.

    Attributes
    ----------
    noise_precision : ndarray of shape (K, n, n)
    taps : ndarray of shape (M,)
    """

    noise_precision: Array
    taps: Array

    @property
    def topology(self) -> Array:
        """Booleans of shape (K, n, n): the pairs that depend on each other given all others."""
        return (self.noise_precision != 0) & ~np.eye(self.noise_precision.shape[-1], dtype=bool)

    def precision(self, n_freqs: int) -> Array:
        """The inverse spectrum, as ``StratifiedSpectral.precision_``: (K, n_freqs, n, n)."""
        cycles = np.arange(whole_number("n_freqs", n_freqs)) / n_freqs
        response = np.exp(-2j * np.pi * np.outer(cycles, np.arange(len(self.taps)))) @ self.taps
        return self.noise_precision[:, None] / np.abs(response)[:, None, None] ** 2

    def sample(self, n_samples: Any, *, random_state: Any = None) -> tuple[Array, Array]:
        """One stationary recording per vertex, of ``n_samples`` rows: one number, or K of them.

        Returns the rows X and their strata, which are the vertices' positions.
        """
        rng = np.random.default_rng(random_state)
        sizes, recordings = sample_sizes(n_samples, len(self.noise_precision)), []
        for precision, size in zip(self.noise_precision, sizes, strict=True):
            noise = draw(np.linalg.inv(precision), size + len(self.taps) - 1, rng)
            shifted = (tap * noise[m : m + size] for m, tap in enumerate(self.taps[::-1]))
            recordings.append(sum(shifted))
        return np.concatenate(recordings), np.repeat(np.arange(len(sizes)), sizes)


def make_star(
    n_variables: int = 64,
    *,
    n_links: int = 4,
    n_vertices: int = 1,
    diagonal: float = 0.5,
    link: float = 0.1,
    taps: Any = (1.3, 0.4),
) -> SpectralTruth:
    """The test process of Jung, Hannak and Görtz (2015): variable 0 is linked to a few others.

    With the defaults, the eigenvalues of the spectrum lie between 1 and 10.

    Parameters
    ----------
    n_variables : int, default 64
    n_links : int, default 4
        At vertex k the hub is linked to the variables k + 1 ... k + n_links.
    n_vertices : int, default 1
    diagonal, link : float, default 0.5 and 0.1
        The entries of the noise's precision matrix.
    taps : sequence of float, default (1.3, 0.4)
        The filter that all variables pass through.

    Examples
    --------
    >>> truth = make_star(8, n_links=3)
    >>> truth.topology[0, 0].nonzero()[0]
    array([1, 2, 3])
    """
    n, n_links = whole_number("n_variables", n_variables), whole_number("n_links", n_links, 0)
    if n < n_links + whole_number("n_vertices", n_vertices):
        raise ValueError(f"n_variables must be at least n_links + n_vertices, not {n}")
    if not abs(link) * np.sqrt(n_links) < positive("diagonal", diagonal):
        raise ValueError(
            f"link={link} makes the precision indefinite; keep its size below "
            f"diagonal / sqrt(n_links) = {diagonal / np.sqrt(max(n_links, 1)):.4g}"
        )
    taps = np.array(taps, dtype=float)
    if taps.ndim != 1 or not np.isfinite(taps).all() or not taps.any():
        raise ValueError(f"taps must be a list of finite numbers that are not all 0, not {taps}")
    precision = np.tile(diagonal * np.eye(n), (n_vertices, 1, 1))
    for k in range(n_vertices):
        leaves = slice(k + 1, k + 1 + n_links)
        precision[k, 0, leaves] = precision[k, leaves, 0] = link
    return SpectralTruth(precision, taps)
