"""``center="auto"``: the strata's means, smoothed over the graph as cross-validation chooses.

With N the diagonal matrix of counts, the smoothed means solve

    (N + s (L + e I)) mu = N means,

where the small e draws every vertex to the pooled mean, which is 0 here. The strength s
minimises the generalised cross-validation error of Craven and Wahba. That needs only the
vertices' counts, means and the spread around them. On a large product graph, forecasts of the
error from the factors' eigenvectors say which few strengths are worth a solve.
"""

from collections.abc import Callable

import numpy as np

from stratgm._typing import Array
from stratgm.graphs import Graph
from stratgm.graphs._laplacian import LaplacianSystems

EXACT_TRACE_UP_TO = 64  # vertices; the degrees of freedom of more come from random probes
PROBE_ENTRIES = 4096  # a probe's relative error falls with the number of its entries
STEP = np.sqrt(10.0)
COARSE_FROM = 20_000  # vertices, where solves are dear and the error is flat around its least
PATIENCE = 0.05  # the search ends once the log error has risen this far above its least
ACCURACY = 1e-3
BANDS = 16  # of eigenvalues, for each factor of 2, in a forecast

Measure = Callable[[int], tuple[float, float]]
"""The error and the degrees of freedom at the strength with this number."""


def smooth_means(graph: Graph, counts: Array, means: Array, squares: Array) -> Array:
    """``means`` (K, n) are relative to the pooled mean; ``squares`` (n,) is the spread within."""
    if np.count_nonzero(counts) < 2:
        return np.zeros_like(means)
    unit = np.sqrt((squares + counts @ np.abs(means) ** 2) / counts.sum())
    data = np.ascontiguousarray(means / unit).view(float)  # complex columns become two real ones
    search = _Search(graph, counts, data, squares / unit**2)
    if len(counts) >= COARSE_FROM and search.systems.uniform:
        search.follow_forecasts()
    else:
        search.walk(search.measure)
    return search.best.view(means.dtype) * unit


class _Search:
    """The strengths, from strong to weak, and the ``best`` smoothed means that were measured."""

    def __init__(self, graph: Graph, counts: Array, data: Array, spread: Array) -> None:
        self.graph, self.counts, self.data, self.spread = graph, counts, data, spread
        n_vertices, self.total = len(counts), counts.sum()
        self.probes = _probes(n_vertices) * np.sqrt(counts)[:, None]
        self.rhs = np.hstack([counts[:, None] * data, self.probes])
        self.systems = LaplacianSystems(graph, self.rhs.shape[1])

        positive = graph.weights[graph.weights > 0]
        weakest, strongest = (positive.min(), positive.max()) if len(positive) else (1.0, 1.0)
        self.pull = weakest / n_vertices**2  # below the least positive eigenvalue of L
        if graph.components().any():
            self.pull = weakest / n_vertices  # components can borrow in no other way
        strength = 10 * self.total / n_vertices / max(self.pull, weakest * 1e-5)
        self.strengths, floor = [], 1e-4 * counts[counts > 0].min()
        while strength * strongest > floor:
            self.strengths.append(strength)
            strength /= STEP if n_vertices < COARSE_FROM else STEP**2

        self.measured: dict[int, tuple[float, float]] = {}
        self.solution: Array | None = None
        self.best, self.missed = np.zeros_like(data), counts @ data**2
        self.least = self.pooled_error = self._error(self.missed, min(1.0, self.total / 2))

    def measure(self, number: int) -> tuple[float, float]:
        if number not in self.measured:
            strength, width = self.strengths[number], self.data.shape[1]
            shifts = self.counts + strength * self.pull
            system = self.systems.prepare(strength * self.graph.weights, shifts)
            self.solution = system.solve(self.rhs, self.solution, ACCURACY * np.sqrt(len(shifts)))
            freedom = np.vdot(self.probes, self.solution[:, width:]) + self._mean_freedom(strength)
            missed = self.counts @ (self.data - self.solution[:, :width]) ** 2
            error = self._error(missed, freedom)
            self.measured[number] = error, freedom
            if error < self.least:
                self.least, self.best, self.missed = error, self.solution[:, :width].copy(), missed
        return self.measured[number]

    def walk(self, measure: Measure) -> list[float]:
        """The errors from the strongest on, until no weaker strength is likely to do better."""
        errors: list[float] = []
        for number in range(len(self.strengths)):
            error, freedom = measure(number)
            errors.append(error)
            has_risen = error > min(self.pooled_error, *errors) + PATIENCE
            if error == np.inf or (has_risen and freedom > 0.1 * np.count_nonzero(self.counts)):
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
        """What equal counts would give, for which the graph's eigenvectors solve every system.

        The data are replaced by those that equal counts would smooth to the best means so far.
        """
        kronecker, count = self.systems.kronecker, self.counts.mean()
        residuals = (self.data - self.best) * (self.counts / count)[:, None]
        powers = count * kronecker.transform(self.best + residuals) ** 2
        rest = self.missed - count * np.einsum("kj,kj->j", residuals, residuals)
        multiples = kronecker.nearest(self.graph.weights, self.counts + 1)[0]
        values = kronecker.eigenvalues(multiples, self.pull)
        band = (BANDS * np.log2(values / self.pull)).astype(np.int64)
        sizes = np.bincount(band)
        values = np.bincount(band, values) / np.maximum(sizes, 1)
        powers = np.array([np.bincount(band, column) for column in powers.T])

        def forecast(number: int) -> tuple[float, float]:
            strength = self.strengths[number]
            kept = count / (count + strength * values)
            freedom = sizes @ kept + self._mean_freedom(strength)
            missed = np.maximum(rest + powers @ (1 - kept) ** 2, 0.0)
            return self._error(missed, freedom), freedom

        return forecast

    def _mean_freedom(self, strength: float) -> float:
        """The pooled mean was fitted first. It counts as far as the smoother does not refit it."""
        return strength * self.pull / (strength * self.pull + self.total / len(self.counts))

    def _error(self, missed: Array, freedom: float) -> float:
        if freedom > self.total / 2:  # the residuals are too small to estimate their covariance
            return np.inf
        squares = self.spread + missed.reshape(len(self.spread), -1).sum(axis=1)
        return float(np.log(squares + 1e-300).mean() - 2 * np.log1p(-freedom / self.total))


def _probes(n_vertices: int) -> Array:
    """Columns P for which ``trace(P' A P)`` is, or estimates, the trace of A."""
    if n_vertices <= EXACT_TRACE_UP_TO:
        return np.eye(n_vertices)
    n_probes = int(np.clip(PROBE_ENTRIES // n_vertices, 1, 32)) + 1
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (n_vertices, n_probes))
    return signs / np.sqrt(n_probes)
