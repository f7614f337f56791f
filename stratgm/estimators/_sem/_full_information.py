"""The refit of rows with gaps, by full-information maximum likelihood.

Its errors come from the observed information, since the expected one is right only if the gaps
depend on nothing (Kenward and Molenberghs 1998). An E-step gives the exact gradient, and the
information is its central differences, taken at all vertices at once. Which directions no data
sees is decided apart from that, from the slopes of the covariances that were observed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.estimators._em import Statistics
from stratgm.estimators._gaps import Patterns
from stratgm.estimators._sem._algebra import implied_covariance, implied_precision, reduced_form
from stratgm.estimators._sem._likelihood import (
    NO_INFORMATION,
    Refit,
    Uncertainty,
    exogenous_pairs,
    minimise,
    noise_covariance,
    tied_vertices,
)
from stratgm.estimators._sem._observed import Estimate, maximise_observed, own_means, ridge_for
from stratgm.estimators._sem._sample import Ratio, Sample
from stratgm.estimators._sem._sharing import Paths

SETTLED = 1e-14  # what another round of EM may gain for a row
STEP = 1e-4  # of the differences, in units that change a row's likelihood by about 1


@dataclass(frozen=True, eq=False)
class SampleWithGaps(Sample):
    """``covariances`` are where EM starts, and the rows are centred on ``means``."""

    patterns: Patterns
    means: Array
    center: str
    ridge: Array

    @classmethod
    def of(cls, kept: dict[str, Any], covariances: Array, epsilon: Array) -> SampleWithGaps:
        """``kept`` is from `kept_for_refits`."""
        patterns = Patterns.of(kept["X"], kept["vertex"], len(covariances), kept["weight"])
        counts, ridge = patterns.counts, ridge_for(patterns, epsilon)
        covariances = np.where((counts > 0)[:, None, None], covariances, np.eye(len(epsilon)))
        return cls(covariances, counts, patterns, kept["means"], kept["center"], ridge)

    def refit(self, paths: Paths, with_errors: bool = True) -> Refit:
        pairs = exogenous_pairs(paths.coef)
        paths, found = self._maximise(paths, pairs)
        covariances, shifts = found.statistics
        fit = Sample(covariances, self.counts).refit(paths)  # as if the gaps were filled
        fit.converged, fit.means = fit.converged and found.converged, self.means + shifts
        if with_errors:
            self._add_errors(fit, Point.at(paths, pairs, covariances), shifts)
        return fit

    def ratio(self, paths: Paths, pairs: Array) -> Ratio:
        paths, found = self._maximise(paths, pairs)
        point, seen = Point.at(paths, pairs, found.statistics.covariances), self.counts > 0
        implied = np.where(seen[:, None, None], implied_covariance(paths.coef, point.psi), np.nan)
        chi_square = self.counts[seen] @ (found.loss - self._free.loss)[seen]
        rank = sum(block.seen.shape[1] for block in self._blocks(point))
        freedom = self.n_moments() - rank
        converged = found.converged and self._free.converged
        return Ratio(max(float(chi_square), 0.0), freedom, implied, converged)

    def greatest_log_likelihood(self) -> float:
        seen, n_values = self.counts > 0, np.einsum("kii->", self.patterns.pair_counts)
        return -float(self.counts[seen] @ self._free.loss[seen] + n_values * np.log(2 * np.pi)) / 2

    def observed_pairs(self) -> Array:
        return self.patterns.pair_counts > 0

    def free_covariances(self) -> Array:
        return self._free.statistics.covariances

    @cached_property
    def _free(self) -> Estimate:
        return self._run(np.linalg.inv)

    def _run(self, precision_of: Any) -> Estimate:
        """The refit does not smooth, so the means that "auto" smoothed are set free."""
        are_free = self.center in ("auto", "stratum")
        are_free |= self.center == "pooled" and np.count_nonzero(self.counts) == 1
        centring = own_means(self.means.shape, are_free)
        start = Statistics(self.covariances, np.zeros(self.means.shape))
        return maximise_observed(self.patterns, centring, self.ridge, start, precision_of, SETTLED)

    def _maximise(self, paths: Paths, pairs: Array) -> tuple[Paths, Estimate]:
        values = paths.values()
        problems = list(tied_vertices(paths, self.covariances, self.counts))

        def precision_of(covariances: Array) -> Array:
            for vertices, own, members in problems:
                for k, member in zip(vertices, members, strict=True):
                    member.covariance = covariances[k]
                values[own] = minimise(members, values[own])[0]
            coef = paths.matrices(values)
            return implied_precision(coef, noise_covariance(coef, covariances, pairs))

        found = self._run(precision_of)
        return Paths(paths.matrices(values), paths.numbers), found

    def _blocks(self, point: Point) -> list[Block]:
        """The parameters of each set of vertices that share some, without the means."""
        blocks, is_observed, units = [], np.tril(self.observed_pairs()), point.units()
        for vertices, own, _ in tied_vertices(point.paths, self.covariances, self.counts):
            size, numbers = len(own), []
            for k in vertices:
                paths, n_others = point.paths.numbers[k], int(point.is_free[k, 1].sum())
                shared = np.searchsorted(own, paths[paths >= 0])
                numbers.append(np.r_[shared, size + np.arange(n_others)])
                size += n_others
            require_memory(64.0 * size**2, f"a refit of {size:,} parameters", "Allow fewer paths.")
            unit, gram = np.zeros(size), np.zeros((size, size))
            for k, index in zip(vertices, numbers, strict=True):
                unit[index] = units[k][point.is_free[k]]
            for k, index in zip(vertices, numbers, strict=True):
                slopes = point.slopes(k, is_observed[k]) * unit[index]
                gram[np.ix_(index, index)] += slopes.T @ slopes
            values, vectors = np.linalg.eigh(gram)
            is_seen = values > NO_INFORMATION * values.max(initial=1.0)
            blocks.append(Block(vertices, numbers, unit, vectors[:, is_seen], vectors[:, ~is_seen]))
        return blocks

    def _add_errors(self, fit: Refit, point: Point, shifts: Array) -> None:
        information, entries = self._information(point, shifts)
        for vertices, numbers, unit, seen, unseen in self._blocks(point):
            total = np.zeros((len(unit), len(unit)))
            for k, index in zip(vertices, numbers, strict=True):
                own = np.flatnonzero(point.is_free[k][entries])
                total[np.ix_(index, index)] += information[k][np.ix_(own, own)]
            values, vectors = np.linalg.eigh(seen.T @ (total * np.outer(unit, unit)) @ seen)
            vectors, is_curved = seen @ vectors, values > 0
            fit.converged = fit.converged and bool(is_curved.all())
            fit.lacks_data = fit.lacks_data or (fit.identified and unseen.size > 0)
            root = vectors[:, is_curved] / np.sqrt(values[is_curved])
            null = np.hstack([unseen, vectors[:, ~is_curved]]) / np.sqrt(
                self.counts[vertices].sum()
            )
            parts = (half * unit[:, None] for half in (root, null))
            whole = Uncertainty(*(sparse.csr_array(half @ half.T) for half in parts))
            for k, index in zip(vertices.tolist(), numbers, strict=True):
                errors = np.full(point.is_free[k].shape, np.nan)
                errors[point.is_free[k]] = whole.of(index).errors()
                fit.coef_error[k], fit.psi_error[k] = errors[0], np.fmax(errors[1], errors[1].T)
                fit.uncertainty[k] = whole.of(index[: point.is_free[k, 0].sum()])

    def _information(self, point: Point, shifts: Array) -> tuple[Array, tuple[Array, ...]]:
        """Of each vertex, for the entries of A and Psi that any has; means are profiled out."""
        entries, (size, n) = np.nonzero(point.is_free.any(axis=0)), shifts.shape
        count, n_means = len(entries[0]), 0 if self.center == "none" else n
        needed = 24.0 * size * (count + n_means) ** 2
        require_memory(needed, f"the errors of {count:,} parameters", "Allow fewer paths.")
        lower = np.stack([point.paths.coef, np.tril(point.psi)], axis=1)
        of_entries: Any = slice(None), *entries
        centre = np.hstack([lower[of_entries], shifts])
        spread = np.einsum("kii->ki", implied_precision(point.paths.coef, point.psi)) ** -0.5
        steps = STEP * np.hstack([point.units()[of_entries], spread])

        def gradient(x: Array) -> Array:
            lower[of_entries] = x[:, :count]
            slopes, of_means = self._gradient(lower[:, 0], lower[:, 1], x[:, count:].copy())
            return np.hstack([slopes[of_entries], of_means[:, :n_means]])

        hessian = np.empty((size, count + n_means, count + n_means))
        for column in range(count + n_means):
            step = steps * (np.arange(count + n) == column)
            hessian[:, column] = gradient(centre + step) - gradient(centre - step)
            hessian[:, column] /= 2 * steps[:, column, None]
        hessian = (hessian + hessian.mT) / 2
        # A mean that no row bears on has no information, and takes none away.
        is_known = np.einsum("kii->ki", self.observed_pairs())[:, :n_means]
        both = is_known[:, :, None] & is_known[:, None, :]
        of_means = np.where(both, hessian[:, count:, count:], np.eye(n_means))
        cross = hessian[:, count:, :count] * is_known[:, :, None]
        return hessian[:, :count, :count] - cross.mT @ np.linalg.solve(of_means, cross), entries

    def _gradient(self, coef: Array, lower: Array, shifts: Array) -> tuple[Array, Array]:
        """Of the negative log-likelihood, in A and the lower triangle of Psi, and in the means."""
        identity, counts = np.eye(coef.shape[-1]), self.counts[:, None, None]
        matrices, inverse = identity - coef, np.linalg.inv(lower + np.tril(lower, -1).mT)
        weighted = inverse @ matrices
        precision = matrices.mT @ weighted
        _, scatter, sums, _ = self.patterns.expect(precision, shifts)
        moments = weighted @ (scatter + counts * self.ridge[:, :, None] * identity)
        of_paths = counts * reduced_form(coef).mT - moments
        of_psi = (counts * inverse - moments @ weighted.mT) * (1 - identity / 2)
        return np.stack([of_paths, of_psi], axis=1), -np.einsum("kij,kj->ki", precision, sums)


class Block(NamedTuple):
    """Some vertices' parameters, and the directions among them that the data sees or does not."""

    vertices: Array
    numbers: list[Array]  # of each vertex's free entries
    unit: Array
    seen: Array  # orthonormal columns, in those units
    unseen: Array


class Point(NamedTuple):
    """A fitted model."""

    paths: Paths
    psi: Array
    is_free: Array  # (K, 2, n, n): the entries of A, and of the lower triangle of Psi

    @classmethod
    def at(cls, paths: Paths, pairs: Array, covariances: Array) -> Point:
        of_psi = np.tril(pairs) | np.eye(pairs.shape[-1], dtype=bool)
        is_free = np.stack([paths.numbers >= 0, of_psi], axis=1)
        return cls(paths, noise_covariance(paths.coef, covariances, pairs), is_free)

    def units(self) -> Array:
        """For each entry of `is_free`, a change that matters about 1 to a row's log-likelihood."""
        noise = np.einsum("kii->ki", np.linalg.inv(self.psi))[:, :, None] ** -0.5
        sizes = np.sqrt(np.einsum("kii->ki", implied_covariance(self.paths.coef, self.psi)))
        return np.stack([noise / sizes[:, None, :], noise * noise.mT], axis=1)

    def slopes(self, k: int, is_observed: Array) -> Array:
        """Of the observed correlations at a vertex, in its free entries."""
        inverse = reduced_form(self.paths.coef[k : k + 1])[0]
        covariance = inverse @ self.psi[k] @ inverse.T
        sizes = np.sqrt(covariance.diagonal())[:, None]
        (i, j), (kind, a, b) = np.nonzero(is_observed), np.nonzero(self.is_free[k])
        left, right = inverse[:, a] / sizes, np.where(kind, inverse[:, b], covariance[:, b]) / sizes
        return (left[i] * right[j] + left[j] * right[i]) / (1 + (a == b))
