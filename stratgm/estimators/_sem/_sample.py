"""What a summary asks of the data: a refit, and likelihood ratios against free covariances."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stratgm._typing import Array
from stratgm.estimators._sem._algebra import implied_covariance
from stratgm.estimators._sem._likelihood import Refit, maximise_likelihood, noise_covariance
from stratgm.estimators._sem._sharing import Paths


class Ratio(NamedTuple):
    """A model's test against a free covariance at each vertex."""

    chi_square: float
    freedom: int
    implied: Array  # (K, n, n)
    converged: bool = True


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete rows, of which the covariances say all. They are NaN at a vertex with no data."""

    covariances: Array
    counts: Array

    def refit(self, paths: Paths, with_errors: bool = True) -> Refit:
        """The errors are cheap here, and show whether the paths are identified."""
        return maximise_likelihood(paths, self.covariances, self.counts)

    def ratio(self, paths: Paths, pairs: Array) -> Ratio:
        """For refitted paths, with covariances for just these pairs of exogenous variables."""
        seen = self.counts > 0
        psi = noise_covariance(paths.coef, self.covariances, pairs)
        implied = implied_covariance(paths.coef, psi)
        # The division changes nothing but the rounding, where units differ widely.
        sample, model = ((x / _scale(self.covariances))[seen] for x in (self.covariances, implied))
        ratio, n = np.linalg.solve(model, sample), sample.shape[-1]
        values = np.einsum("kii->k", ratio) - np.linalg.slogdet(ratio)[1] - n
        numbers = paths.numbers[seen]
        n_paths = len(np.unique(numbers[numbers >= 0]))
        freedom = self.n_moments() - n_paths - int(seen.sum()) * n - int(pairs[seen].sum()) // 2
        return Ratio(float(self.counts[seen] @ np.maximum(values, 0.0)), freedom, implied)

    def greatest_log_likelihood(self) -> float:
        """That of the free covariances."""
        seen, n = self.counts > 0, self.covariances.shape[-1]
        entropy = np.linalg.slogdet(self.covariances[seen])[1] + n * (1 + np.log(2 * np.pi))
        return -float(self.counts[seen] @ entropy) / 2

    def observed_pairs(self) -> Array:
        """Whether any row of a vertex has both variables, shape (K, n, n)."""
        return np.broadcast_to((self.counts > 0)[:, None, None], self.covariances.shape)

    def free_covariances(self) -> Array:
        return self.covariances

    def n_moments(self) -> int:
        return int(np.tril(self.observed_pairs()).sum())

    def srmr(self, implied: Array) -> float:
        free, counted, seen = (
            self.free_covariances(),
            np.tril(self.observed_pairs()),
            self.counts > 0,
        )
        squares = np.where(counted, ((free - implied) / _scale(free)) ** 2, 0.0)[seen]
        means = squares.sum(axis=(1, 2)) / counted[seen].sum(axis=(1, 2))
        return float(np.average(np.sqrt(means), weights=self.counts[seen]))


def _scale(covariances: Array) -> Array:
    """The products of the standard deviations."""
    deviations = np.sqrt(np.einsum("kii->ki", covariances))
    return deviations[:, :, None] * deviations[:, None, :]
