"""What the residuals say of the assumptions behind the error rate.

Noise whose size varies from row to row widens the tests by a factor that can be measured, so that
is corrected. The other failures cannot be, and each gives a note.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.data._lags import chunks, lagged
from stratgm.discovery._evidence import LEAST_DOF, Evidence
from stratgm.discovery._gaussian import GrangerTests
from stratgm.discovery._kinds import Family
from stratgm.discovery._units import Units

FALSE_ALARM = 1e-3
FURTHER_LAGS = 4
NOTABLE = 0.1  # the least correlation that is worth a note
FACTOR_SHARE = 0.25  # of the variance, in one direction
FACTOR_VARIABLES = 4  # a sparse network has directions with the variance of this many
MOST_RECORDINGS, LEAST_ROWS = 24, 40  # of those that are compared with each other
FEW_SUBJECTS = 3
PAIR_ROWS = 4  # per column, for each link to get a variance of its own
PAIR_CHANCE = 2.0  # the standard errors of that variance which are forgiven
OUTLIER_SHARE, OUTLIER_ROWS = 0.4, 100  # of a column's variance in one row, among so many
UNLIKE = 1.5  # the scatter of a link between recordings, over what noise explains
PERSISTENT = 0.97  # the correlation of successive rows
REPEATED = 1e-9  # the share of a column's variance that others leave unexplained


class AssumptionWarning(UserWarning):
    """The data visibly breaks an assumption on which the error rate rests."""


@dataclass
class Residuals:
    """With mean 0 and variance 1 in each unit, and 0 in rows that are not predicted."""

    units: Units
    errors: Array  # (N, n)
    is_predicted: Array  # (N,)
    lags: int

    @classmethod
    def of(cls, units: Units, tests: GrangerTests | None, support: Array | None) -> Residuals:
        """Without an autoregression they are the rows themselves."""
        X = units.rows.X
        filters = None if tests is None or support is None else tests.filters(support)
        depth = 0 if filters is None else filters.shape[2] // X.shape[1] - 1
        errors = np.zeros(X.shape if filters is None else (len(X), filters.shape[1]))
        is_predicted = np.zeros(len(X), bool)
        for u, index in units.with_past(depth):
            own = X[index]
            if filters is not None:
                parts = chunks(index, filters.shape[2])
                own = np.vstack([lagged(X, part, depth) @ filters[u].T for part in parts])
            own -= own.mean(axis=0)
            spread = own.std(axis=0)
            errors[index] = own / np.where(spread > 1e-6, spread, np.inf)
            is_predicted[index] = True
        return cls(units, errors, is_predicted, depth)

    def widening(self, same_time: bool) -> Array:
        """By unit, the variance of a product of two series over what Gaussian noise gives it.

        Directed links rest on products with the past alone, and the others on ``same_time`` too.
        """
        factors = np.ones(len(self.units))
        for u, index in self.units.with_past(self.lags):
            errors, count = self.errors[index], len(index)
            squares, n = errors**2, errors.shape[1]
            samples = []
            if same_time and n > 1:
                gram = errors.T @ errors if n <= count else errors @ errors.T
                pairs = squares.sum(axis=1) ** 2 - (squares**2).sum(axis=1)
                samples.append(pairs / (n * (n - 1) + 2 * max((gram**2).sum() / count**2 - n, 0)))
            if self.lags:
                past = self.units.rows.X[index - 1] ** 2
                past /= past.mean(axis=0) + 1e-300
                samples.append(squares.mean(axis=1) * past.mean(axis=1))
            for sample in samples:
                # Chance is forgiven as far as Gaussian rows would show it.
                chance = np.sqrt(8 / (n * count)) if n < 8 else 0.0
                factors[u] = max(factors[u], sample.mean() - chance)
        return factors

    def widening_by_pair(self) -> Array:
        """The same for each partial correlation, from its influence function; shape (U, n, n).

        With u and v the residuals of two columns and r their correlation, that function is
        uv - r (u^2 + v^2) / 2, and Gaussian rows give it the variance (1 - r^2)^2.
        """
        n, weights = self.errors.shape[1], self.units.rows.weight
        factors = np.ones((len(self.units), n, n))
        for u, index in self.units.with_past(0):
            weight = np.ones(len(index)) if weights is None else weights[index]
            if (count := weight.sum()) < max(OUTLIER_ROWS, PAIR_ROWS * n):
                continue
            share = (weight / count)[:, None]
            X = self.errors[index] - (share * self.errors[index]).sum(axis=0)
            own = X @ np.linalg.inv(X.T @ (share * X) + REPEATED * np.eye(n))
            own /= np.sqrt((share * own**2).sum(axis=0)) + 1e-300
            r, third = own.T @ (share * own), own.T @ (share * own**3)
            even = (own**2).T @ (share * own**2)
            fourth = np.add.outer(even.diagonal(), even.diagonal())
            variance = even * (1 + r**2 / 2) - r * (third + third.T) + r**2 * fourth / 4
            chance = PAIR_CHANCE * np.sqrt(8 / count)
            factors[u] = variance / np.maximum(1 - r**2, 1e-4) ** 2 - chance
        return factors

    def autocorrelation(self, names: list[Any]) -> Iterator[str]:
        errors, rows, level = self.errors, self.units.rows, self.units.level
        n, worst = errors.shape[1], (0.0, 0, 0, 0)
        most = self.lags + FURTHER_LAGS if rows.recording is not None else 1
        limit = -special.ndtri(FALSE_ALARM / (2 * most * n * n))
        # Removing a level leaves its rows slightly correlated, as the errors are at one time.
        bias = (errors.T / np.bincount(level)[level]) @ errors / len(errors)
        for lag in range(1, min(most + 1, len(errors))):
            is_pair = self.is_predicted[lag:] & self.is_predicted[:-lag]
            for label in (level, rows.recording):
                is_pair &= True if label is None else label[lag:] == label[:-lag]
            if (count := is_pair.sum()) < 20:
                continue
            now, before = errors[lag:][is_pair], errors[:-lag][is_pair]
            correlation = now.T @ before / count
            size = np.abs(correlation) - (1 + self.lags) * np.abs(bias)
            is_clear = size * count > limit * np.sqrt((now**2).T @ before**2)
            is_clear &= np.eye(n, dtype=bool) | (lag > self.lags) & (rows.recording is not None)
            i, j = np.unravel_index((size * is_clear).argmax(), size.shape)
            if is_clear[i, j] and abs(correlation[i, j]) > abs(worst[0]):
                worst = correlation[i, j], lag, int(i), int(j)
        value, lag, i, j = worst
        if abs(value) < NOTABLE:
            return
        if rows.recording is None:
            yield (
                f"successive rows are correlated ({value:.2f} for {names[i]!r}), but are taken to "
                "be independent. Pass subject= if they come in groups, or use StratifiedAR for a "
                "time series."
            )
        else:
            other = "their own" if i == j else f"those of {names[j]!r}"
            yield (
                f"the residuals are still autocorrelated: those of {names[i]!r} have the "
                f"correlation {value:.2f} with {other} at lag {lag}. What the model misses can "
                "appear as false links; allow more lags, or remove trends and seasons."
            )

    def outliers(self, names: list[Any]) -> Iterator[str]:
        """`widening` averages over the columns, so it misses a few wild values in one."""
        squares = self.errors**2
        shares = np.zeros(len(names))
        for _, index in self.units.with_past(self.lags):
            if len(index) >= OUTLIER_ROWS:
                shares = np.maximum(shares, squares[index].max(axis=0) / len(index))
        if len(wild := np.flatnonzero(shares > OUTLIER_SHARE)):
            yield (
                f"a single row carries up to {shares.max():.0%} of the variance of "
                f"{listing((names[j] for j in wild), len(wild))} in a stratum. Such outliers hide "
                "links there and make false differences; remove them, or give a covariance "
                "copula=True or df."
            )

    def common_factor(self) -> Iterator[str]:
        errors = self.errors[self.is_predicted]
        count, n = errors.shape
        if n <= FACTOR_VARIABLES or not errors.any():
            return
        gram = errors.T @ errors if n <= count else errors @ errors.T
        share = np.linalg.eigvalsh(gram)[-1] / np.trace(gram)
        if share > max(FACTOR_SHARE, FACTOR_VARIABLES / n, 2 * (1 + np.sqrt(n / count)) ** 2 / n):
            yield (
                f"one common factor carries {share:.0%} of the variance of the "
                f"{'residuals' if self.lags else 'variables'}. If its cause is not among the "
                "variables, it links those that it drives; add it to X, or regress it out."
            )


def persistence(units: Units, columns: Array, names: list[Any]) -> Iterator[str]:
    steps, squares = np.zeros((2, len(columns)))
    for _, index in units.with_past(1):
        now, before = units.rows.X[index][:, columns], units.rows.X[index - 1][:, columns]
        steps += ((now - before) ** 2).sum(axis=0)
        squares += (now**2 + before**2).sum(axis=0)
    # A random walk of T rows has a correlation of about 1 - 3 / T about its own mean.
    length = len(units.rows) / len(np.unique(units.level))
    if len(slow := np.flatnonzero(steps < squares * min(10 / length, 2 * (1 - PERSISTENT)))):
        yield (
            f"the series {listing((names[j] for j in slow), len(slow))} cannot be told from a "
            "trend or a random walk, and such series seem to predict each other. Take differences, "
            "or remove the trend."
        )


def dependence(units: Units, names: list[Any]) -> Iterator[str]:
    """Refuse a column that repeats another, and note one that others add up to."""
    X = units.rows.X - units.rows.X.mean(axis=0)
    X /= np.linalg.norm(X, axis=0) + 1e-300
    correlation, spare = X.T @ X, len(X) - len(np.unique(units.level))
    twins = np.argwhere(np.triu(correlation**2 > 1 - REPEATED, 1))
    if len(twins) and spare > 30:
        raise ValueError(
            f"column {names[twins[0, 1]]!r} of X repeats column {names[twins[0, 0]]!r}, so their "
            "links cannot be told apart; remove one"
        )
    if spare > 2 * len(names):
        values, vectors = np.linalg.eigh(correlation + np.diag(~X.any(axis=0)))
        if values[0] < REPEATED:
            involved = np.flatnonzero(np.abs(vectors[:, 0]) > 1e-3)
            yield (
                f"the columns {listing((names[j] for j in involved), len(involved))} depend on "
                "each other exactly, as with a total or an average reference, which itself links "
                "them; remove one."
            )


def unlike_recordings(family: Family, units: Units, lags: int, support: Array) -> Iterator[str]:
    """Cochran's Q of the links between the recordings of a vertex, against that of the others."""
    rows = units.rows
    assert rows.origin is not None
    piece = np.unique(rows.origin * len(units) + rows.vertex, return_inverse=True)[1]
    lengths, home = np.bincount(piece), rows.vertex[np.unique(piece, return_index=True)[1]]
    is_long = lengths >= LEAST_ROWS * lags
    chosen = np.flatnonzero(is_long & (np.bincount(home, is_long)[home] > 1))
    chosen = chosen[np.argsort(home[chosen], kind="stable")][:MOST_RECORDINGS]
    if not len(chosen) or not support.any():
        return
    chosen, index = np.sort(chosen), np.flatnonzero(np.isin(piece, chosen))
    apart = units.take(index).regrouped(np.searchsorted(chosen, piece[index]), len(chosen))
    tests = family.tests(apart, lags)
    evidence, links = tests.evidence(support), tests.links
    squares, dof = np.zeros((2, len(links)))
    for k in np.unique(home[chosen]):
        weight, white = evidence.weight[home[chosen] == k], evidence.white[home[chosen] == k]
        mean = np.einsum("up,upa->pa", weight, white) / (weight.sum(axis=0)[:, None] + 1e-300)
        squares += (weight * ((white - mean) ** 2).sum(axis=2)).sum(axis=0)
        dof += np.maximum((weight > 0).sum(axis=0) - 1, 0) * links.n_terms
    inside = support[links.target, links.source]
    count, noise = max(dof[inside].sum(), 1), squares[~inside].sum() / max(dof[~inside].sum(), 1)
    ratio = squares[inside].sum() / count / max(noise, 1.0)
    if ratio > UNLIKE and special.chdtrc(count, ratio * count) < FALSE_ALARM:
        yield (
            f"the links vary between recordings of one stratum, {ratio:.1f} times as much as noise "
            "explains. Differences then hold for these recordings alone; pass subject= to make "
            "them the replicates."
        )


def few_subjects(units: Units) -> Iterator[str]:
    """Without this note, an empty network would read as a finding."""
    if (most := np.bincount(units.vertex).max()) <= FEW_SUBJECTS:
        yield (
            f"no stratum has more than {most} subjects, so the variation between subjects is "
            "barely known, and even strong links may not pass. Leave subject out to describe these "
            "very subjects."
        )


def brief_subjects(units: Units, is_binary: bool, lags: int) -> Iterator[str]:
    """A level that is fitted to few rows biases the links, and more subjects do not cure that."""
    count = len(np.unique(units.level))
    rows, subjects = len(units.rows) / count, count / len(np.unique(units.vertex))
    if is_binary and count > len(units):
        yield (
            f"the subjects have about {rows:.0f} rows each, too few to remove their levels from "
            "binary items. Items that the same subjects favour will seem linked."
        )
    elif lags and subjects > 4 * rows:
        yield (
            f"there are many more subjects ({subjects:.0f} per stratum) than each has rows "
            f"({rows:.0f}). Removing their levels then biases lagged links by more than the "
            "intervals allow for, so distrust the weak ones."
        )


def thin_vertices(evidence: Evidence, counts: Array, labels: Any) -> Iterator[str]:
    thin = np.flatnonzero(((evidence.weight > 0).mean(axis=1) < 0.5) & (counts > 0))
    if len(thin):
        yield (
            f"vertex {listing((labels[k] for k in thin.tolist()), len(thin))} has too few rows or "
            f"subjects for estimates of its own, which need {LEAST_DOF} rows more than a node has "
            "coefficients. What is reported there comes from the other vertices."
        )
