"""Random stable vector autoregressions with similar sparse Granger networks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stratgm._checks import positive, whole_number
from stratgm._typing import Array
from stratgm.datasets._sampling import link_counts, recordings
from stratgm.kernels import _recursion


@dataclass(frozen=True, eq=False, repr=False)
class GrangerTruth:
    """The models of `make_granger`.

    Attributes
    ----------
    coef : ndarray of shape (K, lags, n, n)
        As ``StratifiedGranger.coef_``.
    noise_covariance : ndarray of shape (K, n, n)
    """

    coef: Array
    noise_covariance: Array

    @property
    def topology(self) -> Array:
        """Booleans of shape (K, n, n), with [k, i, j] for the link from j to i."""
        return (self.coef != 0).any(axis=1) & ~np.eye(self.coef.shape[-1], dtype=bool)

    def sample(self, n_samples: Any, *, random_state: Any = None) -> tuple[Array, Array]:
        """One stationary recording per vertex, of ``n_samples`` rows: one number, or K of them.

        Returns the rows X and their strata, which are the vertices' positions.
        """
        return recordings(self.coef, self.noise_covariance, n_samples, random_state)


def make_granger(
    n_variables: int = 10,
    *,
    lags: int = 2,
    n_vertices: int = 3,
    density: float = 0.15,
    n_changes: int = 2,
    spectral_radius: float = 0.8,
    random_state: Any = None,
) -> GrangerTruth:
    """Sparse stable models that differ in a few links, like those of Songsiri (2015).

    Each vertex has the coefficients of the one before it and a few more links. Coefficients have
    random signs, and within a lag their sizes differ by a factor of at most 2, so that no link is
    too weak to find. The noise is white with unit variance.

    Parameters
    ----------
    n_variables : int, default 10
    lags : int, default 2
    n_vertices : int, default 3
    density : float, default 0.15
        The share of the n (n - 1) possible links that the first vertex has.
    n_changes : int, default 2
        The links that each further vertex adds.
    spectral_radius : float, default 0.8
        The largest modulus of a pole among all vertices; below 1.
    random_state : int or numpy.random.Generator, optional

    Examples
    --------
    >>> truth = make_granger(10, density=0.1, random_state=0)
    >>> truth.topology.sum(axis=(1, 2))
    array([ 9, 11, 13])
    >>> X, strata = truth.sample(50, random_state=0)
    >>> X.shape
    (150, 10)
    """
    n, lags = whole_number("n_variables", n_variables), whole_number("lags", lags)
    if positive("spectral_radius", spectral_radius) >= 1:
        raise ValueError(f"spectral_radius must be below 1 to be stable, not {spectral_radius}")
    counts = link_counts(n, n * (n - 1), density, n_changes, n_vertices)
    rng = np.random.default_rng(random_state)
    arrival = np.full((n, n), -1)  # a link is present once this many others are
    arrival[~np.eye(n, dtype=bool)] = rng.permutation(n * (n - 1))
    values = rng.uniform(0.5, 1.0, (lags, n, n)) * rng.choice([-1.0, 1.0], (lags, n, n))
    # Sizes that suit the density leave little to the last step, which weakens late lags.
    values /= np.sqrt(lags * (1 + counts[-1] / n))
    coef = np.where(arrival < counts[:, None, None, None], values, 0.0)
    # Multiplying lag l by c^l multiplies every pole by c.
    factor = spectral_radius / max(_recursion.spectral_radius(model) for model in coef)
    coef *= factor ** np.arange(1, lags + 1)[:, None, None]
    return GrangerTruth(coef, np.tile(np.eye(n), (n_vertices, 1, 1)))
