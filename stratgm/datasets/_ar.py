"""Random stable autoregressive processes with sparse inverse spectra."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stratgm._checks import one_of, whole_number
from stratgm._typing import Array
from stratgm.datasets._sampling import link_counts, recordings
from stratgm.kernels import _recursion
from stratgm.kernels._lag_packing import inverse_spectrum, lag_packing
from stratgm.kernels._schur import gram
from stratgm.kernels._spectral_factor import autoregression, spectral_factor

LINK_SIZE = 0.5
LEAST_EIGENVALUE = 0.25  # of a drawn inverse spectrum, on a fine grid of frequencies
LARGEST_POLE = 0.95  # of a triangular model


@dataclass(frozen=True, eq=False, repr=False)
class ARTruth:
    """The models of `make_ar`. The arrays are as in `stratgm.StratifiedAR`.

    Attributes
    ----------
    inverse_spectrum_coef : ndarray of shape (K, lags + 1, n, n)
    coef : ndarray of shape (K, lags, n, n)
    noise_covariance : ndarray of shape (K, n, n)
    """

    inverse_spectrum_coef: Array
    coef: Array
    noise_covariance: Array

    @property
    def topology(self) -> Array:
        """Booleans of shape (K, n, n): the pairs that depend on each other given all others."""
        linked = (self.inverse_spectrum_coef != 0).any(axis=1)
        return (linked | linked.swapaxes(1, 2)) & ~np.eye(linked.shape[-1], dtype=bool)

    def sample(self, n_samples: Any, *, random_state: Any = None) -> tuple[Array, Array]:
        """One stationary recording per vertex, of ``n_samples`` rows: one number, or K of them.

        Returns the rows X and their strata, which are the vertices' positions.
        """
        return recordings(self.coef, self.noise_covariance, n_samples, random_state)


def make_ar(
    n_variables: int = 20,
    *,
    lags: int = 2,
    n_vertices: int = 1,
    density: float = 0.15,
    n_changes: int = 2,
    kind: str = "spectrum",
    random_state: Any = None,
) -> ARTruth:
    """Stable models with sparse inverse spectra, like those of Songsiri (2010).

    Each vertex has the links of the one before it and a few more.

    Parameters
    ----------
    n_variables : int, default 20
    lags : int, default 2
    n_vertices : int, default 1
    density : float, default 0.15
        The share of the n (n - 1) / 2 pairs that the first vertex links.
    n_changes : int, default 2
        The links that each further vertex adds.
    kind : {"spectrum", "triangular"}, default "spectrum"
        "spectrum" draws the coefficients of each link with random signs and about equal sizes,
        raises the diagonal until the inverse spectrum is positive, and factors it.
        "triangular" has unit noise and lower triangular ``coef`` with entries of 0.5 or -0.5.
        One such entry can make several links, so their numbers are met only roughly.
    random_state : int or numpy.random.Generator, optional

    Examples
    --------
    >>> truth = make_ar(10, n_vertices=2, density=0.2, random_state=0)
    >>> truth.topology.sum(axis=(1, 2)) // 2
    array([ 9, 11])
    >>> X, strata = truth.sample(100, random_state=0)
    >>> X.shape
    (200, 10)
    """
    n, lags = whole_number("n_variables", n_variables), whole_number("lags", lags)
    one_of("kind", kind, ("spectrum", "triangular"))
    counts = link_counts(n, n * (n - 1) // 2, density, n_changes, n_vertices)
    draw = _from_spectrum if kind == "spectrum" else _triangular
    return draw(n, lags, counts, np.random.default_rng(random_state))


def _from_spectrum(n: int, lags: int, counts: Array, rng: np.random.Generator) -> ARTruth:
    packing = lag_packing(n, lags)
    arrival = np.r_[np.full(n, -1), rng.permutation(n * (n - 1) // 2)].repeat(packing.link_sizes)
    values = LINK_SIZE * rng.uniform(0.8, 1.2, packing.size) * rng.choice([-1, 1], packing.size)
    y = np.where(arrival < counts[:, None], values * packing.scale * (1 - packing.identity), 0.0)
    angles = np.linspace(0, np.pi, 16 * lags + 1)
    spectra = (inverse_spectrum(packing.unpack(y), angle[None]) for angle in angles)
    y += (LEAST_EIGENVALUE - min(np.linalg.eigvalsh(s).min() for s in spectra)) * packing.identity
    coef, noise = autoregression(spectral_factor(packing, y))
    return ARTruth(packing.unpack(y), coef.reshape(-1, n, lags, n).swapaxes(1, 2).copy(), noise)


def _triangular(n: int, lags: int, counts: Array, rng: np.random.Generator) -> ARTruth:
    coef, linked = np.zeros((lags, n, n)), np.eye(n, dtype=bool)
    # The poles of a triangular model are those of its diagonal.
    for i in range(n):
        while True:
            coef[:, i, i] = LINK_SIZE * rng.choice([-1, 1], lags) * (rng.random(lags) < 0.5 / lags)
            if _recursion.spectral_radius(coef[:, i, i, None, None]) <= LARGEST_POLE:
                break
    entries, models = iter(rng.permutation(np.transpose(np.tril_indices(n, -1)))), []
    for count in counts:
        while np.count_nonzero(linked) < n + 2 * count:
            i, j = next(entries)
            coef[rng.integers(lags), i, j] = LINK_SIZE * rng.choice([-1, 1])
            # All variables in one equation depend on each other.
            members = np.r_[i, np.flatnonzero(coef[:, i].any(axis=0))]
            linked[j, members] = linked[members, j] = True
        models.append(coef.copy())
    stacked, identity = np.array(models), np.tile(np.eye(n), (len(counts), 1, 1))
    factors = np.concatenate([identity, -_recursion.side_by_side(stacked)], axis=2)
    packing = lag_packing(n, lags)
    return ARTruth(packing.unpack(packing.sums(gram(factors))), stacked, identity)
