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


@dataclass(frozen=True, eq=False)
class Sample:
    """Complete rows, of which the covariances say all. They are NaN at a vertex with no data."""

    covariances: Array
    counts: Array

    def refit(self, paths: Paths) -> Refit:
        return maximise_likelihood(paths, self.covariances, self.counts)

    def ratio(self, paths: Paths, pairs: Array) -> Ratio:
        """For refitted paths, with covariances for just these pairs of exogenous variables."""
        seen = self.counts > 0
        psi = noise_covariance(paths.coef, self.covariances, pairs)
        implied = implied_covariance(paths.coef, psi)
        # The division changes nothing but the rounding, where units differ widely.
        sample, model = (x[seen] / self.scale()[seen] for x in (self.covariances, implied))
        ratio, n = np.linalg.solve(model, sample), sample.shape[-1]
        values = np.einsum("kii->k", ratio) - np.linalg.slogdet(ratio)[1] - n
        freedom = int(seen.sum()) * n * (n + 1) // 2 - self.n_parameters(paths, pairs)
        return Ratio(float(self.counts[seen] @ np.maximum(values, 0.0)), freedom, implied)

    def n_parameters(self, paths: Paths, pairs: Array) -> int:
        """Without the means."""
        seen = self.counts > 0
        numbers = paths.numbers[seen]
        n_variances = numbers.shape[0] * numbers.shape[1]
        return len(np.unique(numbers[numbers >= 0])) + n_variances + int(pairs[seen].sum()) // 2

    def greatest_log_likelihood(self) -> float:
        """That of the free covariances."""
        seen, n = self.counts > 0, self.covariances.shape[-1]
        entropy = np.linalg.slogdet(self.covariances[seen])[1] + n * (1 + np.log(2 * np.pi))
        return -float(self.counts[seen] @ entropy) / 2

    def scale(self) -> Array:
        """The products of the standard deviations, shape (K, n, n)."""
        deviations = np.sqrt(np.einsum("kii->ki", self.covariances))
        return deviations[:, :, None] * deviations[:, None, :]
