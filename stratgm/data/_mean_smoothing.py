"""``center="auto"``: the strata's means, smoothed over the graph as cross-validation chooses.

With N the diagonal matrix of counts, the smoothed means solve

    (N + s (L + e I)) mu = N means,

where the small e draws every vertex to the pooled mean, which is 0 here. The strength s
minimises the generalised cross-validation error of Craven and Wahba. That needs only the
vertices' counts, means and the spread around them. On a large product graph, forecasts of the
error from the factors' eigenvectors say which few strengths are worth a solve.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.graphs._laplacian import LaplacianSystems

EXACT_TRACE_UP_TO = 64  # vertices; the degrees of freedom of more come from random probes
PROBE_ENTRIES = 4096  # a probe's relative error falls with the number of its entries
PROBE_ROWS = 2**16  # that are drawn at once
STEP = np.sqrt(10.0)
COARSE_FROM = 20_000  # vertices, where solves are dear and the error is flat around its least
PATIENCE = 0.05  # the search ends once the log error has risen this far above its least
ACCURACY = 1e-3
BANDS = 16  # of eigenvalues, for each factor of 2, in a forecast

Measure = Callable[[int], tuple[float, float]]
"""The error and the degrees of freedom at the strength with this number."""


Spectrum = tuple[Array, Array, Array, Array]
"""Bands of the graph's eigenvalues, their sizes, the data's power in them, and what that misses."""


def smooth_means(graph: Graph, counts: Array, means: Array, squares: Array) -> Array:
    """``means`` (K, n) are relative to the pooled mean; ``squares`` (n,) is the spread within."""
    if np.count_nonzero(counts) < 2:
        return np.zeros_like(means)
    _, smoother, unit = _searched(graph, counts, means, squares)
    return smoother.best.view(means.dtype) * unit


class MeanSmoother:
    """The strength that `smooth_means` chooses, to smooth other real means of the same rows."""

    def __init__(self, graph: Graph, counts: Array, means: Array, squares: Array) -> None:
        self.graph, self.counts = graph, counts
        self.strength, self.pull = np.inf, 0.0
        if np.count_nonzero(counts) > 1:
            search = _searched(graph, counts, means, squares)[0]
            if search.least < search.pooled_error:
                best = min(search.measured, key=search.measured.__getitem__)
                self.strength, self.pull = search.strengths[best], search.pull

    def __call__(self, means: Array, counts: Array | None = None) -> Array:
        if np.isinf(self.strength):
            return np.zeros_like(means)
        counts = self.counts if counts is None else counts
        system = LaplacianSystems(self.graph, means.shape[1]).prepare(
            self.strength * self.graph.weights, counts + self.strength * self.pull
        )
        return system.solve(counts[:, None] * means)

    def where_seen(self, means: Array, is_seen: Array) -> Array:
        """A vertex that never has a variable takes that mean from its neighbours."""
        smoothed = np.empty(means.shape)
        patterns, pattern_of = np.unique(is_seen.T, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            columns = pattern_of.ravel() == number
            smoothed[:, columns] = self(means[:, columns], self.counts * pattern)
        return smoothed


def _searched(
    graph: Graph, counts: Array, means: Array, squares: Array
) -> tuple[Search, Smoother, Array]:
    """The finished search, its smoother, and the unit of each column in them."""
    unit = np.sqrt((squares + counts @ np.abs(means) ** 2) / counts.sum())
    smoother = Smoother(graph, counts, means / unit, probes(len(counts)))
    extent = Extent.of(counts, graph.weights, not graph.components().any())
    search = Search(smoother, extent, squares / unit**2, smoother.missed)
    search.run(smoother.systems.uniform)
    return search, smoother, unit


@dataclass(frozen=True)
class Extent:
    """What bounds the strengths that are worth trying."""

    n_vertices: int
    n_seen: int  # the vertices with rows
    total: float
    least_count: float  # above 0
    weakest: float  # of the positive weights
    strongest: float
    is_connected: bool

    @classmethod
    def of(cls, counts: Array, weights: Array, is_connected: bool) -> Extent:
        seen, positive = counts[counts > 0], weights[weights > 0]
        extremes = seen.min(initial=np.inf), positive.min(initial=np.inf), positive.max(initial=0.0)
        return cls(len(counts), len(seen), counts.sum(), *extremes, is_connected)

    def __add__(self, other: Extent) -> Extent:
        """Of the union with another part, which says whether the whole is connected."""
        return Extent(
            self.n_vertices + other.n_vertices,
            self.n_seen + other.n_seen,
            self.total + other.total,
            min(self.least_count, other.least_count),
            min(self.weakest, other.weakest),
            max(self.strongest, other.strongest),
            other.is_connected,
        )


class Smoothing(Protocol):
    """The systems of all vertices, wherever they are."""

    def smooth(self, strength: float, pull: float, accuracy: float) -> tuple[float, Array]:
        """The trace of the smoother, and the squares that it misses in each column."""

    def keep(self) -> None:
        """The last smoothed means are the best so far."""

    def spectrum(self, count: float, pull: float) -> Spectrum:
        """For a forecast in which every vertex has this ``count``."""


class Smoother:
    """The systems of one graph. Complex columns become two real ones."""

    def __init__(self, graph: Graph, counts: Array, means: Array, probes: Array) -> None:
        self.graph, self.counts, self.data = graph, counts, np.ascontiguousarray(means).view(float)
        self.probes = probes * np.sqrt(counts)[:, None]
        self.rhs = np.hstack([counts[:, None] * self.data, self.probes])
        self.systems = LaplacianSystems(graph, self.rhs.shape[1])
        self.best, self.missed = np.zeros_like(self.data), counts @ self.data**2
        self.z: Array = None  # type: ignore[assignment]

    def prepare(self, strength: float, pull: float) -> None:
        self.weights, self.shifts = strength * self.graph.weights, self.counts + strength * pull
        self.system = self.systems.prepare(self.weights, self.shifts)

    def smooth(self, strength: float, pull: float, accuracy: float) -> tuple[float, Array]:
        self.prepare(strength, pull)
        self.z = self.system.solve(self.rhs, self.z, accuracy)
        return self.score()

    def score(self) -> tuple[float, Array]:
        width = self.data.shape[1]
        self.last_missed = self.counts @ (self.data - self.z[:, :width]) ** 2
        return float(np.vdot(self.probes, self.z[:, width:])), self.last_missed

    def keep(self) -> None:
        self.best, self.missed = self.z[:, : self.data.shape[1]].copy(), self.last_missed

    def spectrum(self, count: float, pull: float) -> Spectrum:
        """With equal counts the graph's eigenvectors solve every system.

        The data are replaced by those that equal counts would smooth to the best means so far.
        """
        kronecker = self.systems.kronecker
        residuals = (self.data - self.best) * (self.counts / count)[:, None]
        powers = count * kronecker.transform(self.best + residuals) ** 2
        rest = self.missed - count * np.einsum("kj,kj->j", residuals, residuals)
        multiples = kronecker.nearest(self.graph.weights, self.counts + 1)[0]
        values = kronecker.eigenvalues(multiples, pull)
        band = (BANDS * np.log2(values / pull)).astype(np.int64)
        sizes = np.bincount(band)
        values = np.bincount(band, values) / np.maximum(sizes, 1)
        return values, sizes, np.array([np.bincount(band, column) for column in powers.T]), rest


class Search:
    """The strengths, from strong to weak. The smoother ends up with the best one's means.

    ``spread`` is the squares within the vertices, and ``missed`` those that the pooled mean misses.
    """

    def __init__(self, smoother: Smoothing, extent: Extent, spread: Array, missed: Array) -> None:
        self.smoother, self.extent, self.spread, self.total = smoother, extent, spread, extent.total
        n_vertices = extent.n_vertices
        weakest, strongest = (extent.weakest, extent.strongest) if extent.strongest else (1.0, 1.0)
        self.pull = weakest / n_vertices**2  # below the least positive eigenvalue of L
        if not extent.is_connected:
            self.pull = weakest / n_vertices  # components can borrow in no other way
        strength = 10 * self.total / n_vertices / max(self.pull, weakest * 1e-5)
        self.strengths = []
        while strength * strongest > 1e-4 * extent.least_count:
            self.strengths.append(strength)
            strength /= STEP if n_vertices < COARSE_FROM else STEP**2

        self.measured: dict[int, tuple[float, float]] = {}
        self.least = self.pooled_error = self._error(missed, min(1.0, self.total / 2))

    def run(self, has_spectrum: bool) -> None:
        if has_spectrum and self.extent.n_vertices >= COARSE_FROM:
            self.follow_forecasts()
        else:
            self.walk(self.measure)

    def measure(self, number: int) -> tuple[float, float]:
        if number not in self.measured:
            strength, accuracy = self.strengths[number], ACCURACY * np.sqrt(self.extent.n_vertices)
            trace, missed = self.smoother.smooth(strength, self.pull, accuracy)
            freedom = trace + self._mean_freedom(strength)
            error = self._error(missed, freedom)
            self.measured[number] = error, freedom
            if error < self.least:
                self.least = error
                self.smoother.keep()
        return self.measured[number]

    def walk(self, measure: Measure) -> list[float]:
        """The errors from the strongest on, until no weaker strength is likely to do better."""
        errors: list[float] = []
        for number in range(len(self.strengths)):
            error, freedom = measure(number)
            errors.append(error)
            has_risen = error > min(self.pooled_error, *errors) + PATIENCE
            if error == np.inf or (has_risen and freedom > 0.1 * self.extent.n_seen):
                break
        return errors

    def follow_forecasts(self) -> None:
        """Measure only around the strengths that forecasts favour."""
        # Until the means are roughly known, uneven counts make them look rougher than they are.
        errors = np.array([*self.walk(self._forecast()), np.inf])
        self.measure(int(np.argmax(errors[1:] >= errors[:-1])))
        favoured: set[int] = set()
        while (number := int(np.argmin(self.walk(self._forecast())))) not in favoured:
            favoured.add(number)
            self._descend(number)
        self._descend(min(self.measured, key=self.measured.__getitem__))

    def _descend(self, number: int) -> None:
        while True:
            near = range(max(number - 1, 0), min(number + 2, len(self.strengths)))
            lowest = min(near, key=lambda other: self.measure(other)[0])
            if lowest == number:
                return
            number = lowest

    def _forecast(self) -> Measure:
        count = self.total / self.extent.n_vertices
        values, sizes, powers, rest = self.smoother.spectrum(count, self.pull)

        def forecast(number: int) -> tuple[float, float]:
            strength = self.strengths[number]
            kept = count / (count + strength * values)
            freedom = float(sizes @ kept) + self._mean_freedom(strength)
            missed = np.maximum(rest + powers @ (1 - kept) ** 2, 0.0)
            return self._error(missed, freedom), freedom

        return forecast

    def _mean_freedom(self, strength: float) -> float:
        """The pooled mean was fitted first. It counts as far as the smoother does not refit it."""
        return strength * self.pull / (strength * self.pull + self.total / self.extent.n_vertices)

    def _error(self, missed: Array, freedom: float) -> float:
        if freedom > self.total / 2:  # the residuals are too small to estimate their covariance
            return np.inf
        squares = self.spread + missed.reshape(len(self.spread), -1).sum(axis=1)
        return float(np.log(squares + 1e-300).mean() - 2 * np.log1p(-freedom / self.total))


def probes(n_vertices: int, vertices: Array | None = None) -> Array:
    """Columns P for which ``trace(P' A P)`` is, or estimates, the trace of A; or some rows."""
    vertices = np.arange(n_vertices) if vertices is None else vertices
    if n_vertices <= EXACT_TRACE_UP_TO:
        return np.eye(n_vertices)[vertices]
    n_probes = int(np.clip(PROBE_ENTRIES // n_vertices, 1, 32)) + 1
    signs = []
    for start in range(vertices[0] - vertices[0] % PROBE_ROWS, vertices[-1] + 1, PROBE_ROWS):
        # A piece of a large graph skips the rows before its own. One number makes two signs.
        rng = np.random.Generator(np.random.PCG64(0).advance(start * n_probes // 2))
        drawn = rng.choice([-1.0, 1.0], (min(PROBE_ROWS, n_vertices - start), n_probes))
        own = slice(*np.searchsorted(vertices, [start, start + PROBE_ROWS]))
        signs.append(drawn[vertices[own] - start])
    return np.concatenate(signs) / np.sqrt(n_probes)
