"""Sparse precision matrices through their dual, with a proven gap and no dense factorisation.

`kernels._glasso` sweeps over the rows. Their mean with their transposes is a sparse theta, whose
gap is bounded as follows. A proximal gradient step from theta gives a subgradient of the penalties,
and so a feasible dual point ``inv(theta) + D``, where D is sparse. Its gap is the penalties' own
Fenchel gap plus ``weight * sum(e - log(1 + e))`` over the eigenvalues e of ``theta D``. With
``r² = sum(e²) = tr((theta D)²)`` below 1, that sum is at most ``-r - log(1 - r)``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stratgm._typing import Array
from stratgm.kernels._class_prox import ClassTerms, coupling_values, prox_links
from stratgm.kernels._glasso import Rows, unpack_panel, update_rows, workspace
from stratgm.kernels._jit import read_only
from stratgm.kernels._sparse_inverse import SparseInverse

HEIGHT = 128  # of a panel of rows
KEPT_ENTRIES = 2**23  # up to which the panels are unpacked only once


class Panel(NamedTuple):
    first: int
    S: Array  # (K, rows, n)
    thresholds: Array  # (1 or K, rows, n)


class Certificate(NamedTuple):
    precisions: list[sparse.csr_array]
    objective: float
    gap: float


@dataclass
class SparseGaussians:
    """``sum(weights * (tr(S theta) - log det theta))`` with penalties on each entry."""

    covariances: Array  # packed, (K, d)
    variances: Array  # their diagonals, with the linear terms on theta's diagonal added; (K, n)
    thresholds: Array  # packed, (1 or K, d)
    weights: Array
    terms: ClassTerms

    def __post_init__(self) -> None:
        count, n = self.variances.shape
        self.height = min(n, HEIGHT)
        links = self.thresholds[:, n:]
        self.is_uniform = bool((links.min(axis=1) == links.max(axis=1)).all())
        self._whole = list(self._unpacked(True)) if count * n * n <= KEPT_ENTRIES else None

    @property
    def is_plain(self) -> bool:
        """Whether this is one graphical lasso, whose rows are lassos."""
        return len(self.weights) == 1 and not self.terms.ridge and not self.terms.group

    def panels(self, with_left: bool = True) -> Iterator[Panel]:
        """Unless ``with_left``, the columns before a panel's first row may hold anything."""
        return iter(self._whole or self._unpacked(with_left))

    def _unpacked(self, with_left: bool) -> Iterator[Panel]:
        (count, n), thresholds = self.variances.shape, np.empty((0, 0, 0))
        for first in range(0, n, self.height):
            own = np.arange(first, min(first + self.height, n))
            S = np.empty((count, len(own), n))
            unpack_panel(read_only(self.covariances), first, S, with_left)
            S[:, own - first, own] = self.variances[:, own]
            if not self.is_uniform:
                thresholds = np.empty((len(self.thresholds), len(own), n))
                unpack_panel(read_only(self.thresholds), first, thresholds, with_left)
            elif thresholds.shape[1] != len(own):
                thresholds = np.empty((len(self.thresholds), len(own), n))
                thresholds[:] = self.thresholds[:, -1, None, None] * 0.5**0.5
            yield Panel(first, S, thresholds)

    def certify(self, precisions: list[sparse.csr_array]) -> Certificate:
        """The objective, and a bound on its distance from the optimum; either may be infinite."""
        inverses = [SparseInverse(matrix, self._whole is not None) for matrix in precisions]
        log_dets = np.array([inverse.log_det for inverse in inverses])
        if not np.isfinite(log_dets).all():
            return Certificate(precisions, np.inf, np.inf)
        i, j, theta, S, fitted, thresholds = self._open_links(precisions, inverses)
        is_diagonal, weights, terms = i == j, self.weights, self.terms
        copies = 2.0 - is_diagonal
        thresholds[is_diagonal] = 0.0

        def norms(z: Array) -> Array:
            lasso = (np.where(z != 0, thresholds, 0.0) * np.abs(z)).sum(axis=1)
            return lasso + coupling_values(z, is_diagonal, terms)

        smooth = terms.ridge * theta  # the gradient of the quadratic penalties
        if len(terms.adjacency):
            smooth += theta * terms.adjacency.sum(axis=1) - theta @ terms.adjacency
        penalty = norms(theta)
        entries = ((weights * S + smooth / 2) * theta).sum(axis=1) + penalty
        objective = float(copies @ entries - weights @ log_dets)

        descent, diagonal = weights * (fitted - S) - smooth, theta[is_diagonal]
        stiffness = weights / (diagonal[i] * diagonal[j])
        pull = descent + stiffness * theta
        if self.is_plain:  # this spares compiling the general prox
            moved = (pull - pull.clip(-thresholds, thresholds)) / stiffness
        else:
            links = np.stack([pull, stiffness, thresholds, theta], axis=2)
            prox_links(links, is_diagonal, terms._replace(ridge=0.0, adjacency=np.empty((0, 0))))
            moved = links[:, :, 3]
        step = theta - moved
        slack = penalty - norms(moved) - ((descent + stiffness * step) * step).sum(axis=1)
        gap = max(float(copies @ slack), 0.0)
        for matrix, weight, change in zip(precisions, weights, (stiffness * step).T, strict=True):
            r = _product_norm(matrix, i, j, change * copies / (2 * weight))
            gap += weight * (-r - np.log1p(-r)) if r < 1 else np.inf
        return Certificate(precisions, objective, gap)

    def _open_links(
        self, precisions: list[sparse.csr_array], inverses: list[SparseInverse]
    ) -> list[Array]:
        """The entries i <= j that are not zero or may not stay so, with a column per class."""
        found = []
        for first, S, thresholds in self.panels(with_left=False):
            stop = first + S.shape[1]
            panels = [inverse.rows(first, stop) for inverse in inverses]
            excess = np.zeros(S[0, :, first:].shape)
            for k, weight in enumerate(self.weights):
                over = panels[k][:, first:] - S[k, :, first:]
                np.abs(over, out=over)
                over *= weight
                over -= thresholds[min(k, len(thresholds) - 1), :, first:]
                np.maximum(over, 0.0, out=over)
                excess += np.square(over, out=over)
            is_open = excess > self.terms.group**2
            own = [matrix[first:stop, first:] for matrix in precisions]
            for matrix in own:
                is_open[matrix.nonzero()] = True
            r, j = np.divmod(np.flatnonzero(is_open), is_open.shape[1])
            r, j = r[j >= r], j[j >= r]
            theta = np.column_stack([matrix[r, j] for matrix in own])
            j += first
            fitted = np.column_stack([rows[r, j] for rows in panels])
            found.append((first + r, j, theta, S[:, r, j].T, fitted, thresholds[:, r, j].T))
        i, j, theta, S, fitted, thresholds = map(np.concatenate, zip(*found, strict=True))
        return [i, j, theta, S, fitted, np.broadcast_to(thresholds, theta.shape).copy()]


def _product_norm(theta: sparse.csr_array, i: Array, j: Array, half: Array) -> float:
    """The root of ``tr((theta D)²)``, where D is these entries plus their transposes."""
    n = theta.shape[0]
    entries = np.r_[half, half], (np.r_[i, j], np.r_[j, i])
    D = sparse.csr_array(entries, shape=theta.shape)
    if 20 * np.diff(theta.indptr).astype(float) @ np.diff(D.indptr) > n * theta.nnz:
        product = theta @ D.toarray()
        return float(np.sqrt(max(np.einsum("ij,ji->", product, product), 0.0)))
    product = theta @ D
    return float(np.sqrt(max(product.multiply(product.T).sum(), 0.0)))


class RowAscent:
    """The state of the sweeps: the fitted covariances W, and the precisions row by row."""

    def __init__(self, problem: SparseGaussians, start: list[sparse.csr_array] | None) -> None:
        """W is S moved towards the start's inverse, or its diagonal, as far as is feasible."""
        self.problem = problem
        count, n = problem.variances.shape
        self.W, self.diagonal = np.empty((count, n, n)), 1 / problem.variances
        self.rows: list[Rows] = []
        self.work = 0.0  # multiplications so far
        self.change = np.inf  # of the precisions in the last sweep, squared
        self._workspace = workspace(count, n)
        inverses = [SparseInverse(matrix) for matrix in start or ()]
        if start and np.isfinite([inverse.log_det for inverse in inverses]).all():
            self.diagonal = np.array([matrix.diagonal() for matrix in start])
        else:
            start, inverses = [], []

        reach = np.ones(count)
        for first, S, thresholds in problem.panels():
            stop = first + S.shape[1]
            empty = Rows(
                np.zeros(stop - first + 1, np.intp), np.empty(0, np.intp), np.empty((count, 0))
            )
            own = [matrix[first:stop] for matrix in start]
            self.rows.append(_rows_of(own, first) if own else empty)
            for k, way in enumerate(self.W[:, first:stop]):
                np.subtract(inverses[k].rows(first, stop) if inverses else 0.0, S[k], out=way)
                np.fill_diagonal(way[:, first:], 0.0)
                room = thresholds[min(k, len(thresholds) - 1)]
                if problem.is_uniform:
                    way, room = np.array([way.max(), way.min()]), room[0, 0]
                with np.errstate(divide="ignore", invalid="ignore"):
                    ratios = np.abs(way) / (room + problem.terms.group / count**0.5)
                reach[k] = max(reach[k], problem.weights[k] * np.fmax.reduce(ratios, axis=None))
        if not start:  # the way is then -S
            self.W *= (1 / reach - 1)[:, None, None]
            np.einsum("kii->ki", self.W)[:] = problem.variances
            return
        for first, S, _ in problem.panels():
            way = self.W[:, first : first + S.shape[1]]
            way /= reach[:, None, None]
            way += S

    def sweep(self, accuracy: float, relaxation: float, budget: float) -> float:
        """Update each row once, and return about the dual's rise.

        That is NaN if W would not stay definite, or the rows spend more than their share of the
        budget of multiplications.
        """
        problem, total, spent, self.change = self.problem, 0.0, 0.0, 0.0
        count, n = self.diagonal.shape
        terms = None if problem.is_plain else problem.terms
        room = problem.height * n
        columns, values = np.empty(room, np.intp), np.empty((count, room))
        for at, (first, S, thresholds) in enumerate(problem.panels()):
            new = Rows(np.zeros(S.shape[1] + 1, np.intp), columns, values)
            panel = first, S, thresholds, problem.weights, terms, self.rows[at], new
            allowed = budget * min((first + S.shape[1]) / n, 1.0) - spent
            settings = accuracy, relaxation, allowed
            rise, change, work = update_rows(
                self.W, self.diagonal, *panel, *settings, *self._workspace
            )
            total, spent, self.work = total + rise, spent + work, self.work + work
            self.change += change
            if not np.isfinite(total):
                return np.nan
            used = new.starts[-1]
            self.rows[at] = Rows(new.starts, columns[:used].copy(), values[:, :used].copy())
        return total

    def precisions(self) -> list[sparse.csr_array]:
        n = self.diagonal.shape[1]
        lengths = np.concatenate([np.diff(rows.starts) for rows in self.rows])
        own, i = np.arange(n), np.repeat(np.arange(n), lengths)
        j = np.concatenate([rows.columns for rows in self.rows])
        halves = np.hstack([rows.values for rows in self.rows]) / 2
        places, matrices = (np.r_[own, i, j], np.r_[own, j, i]), []
        for diagonal, half in zip(self.diagonal, halves, strict=True):
            matrices.append(sparse.csr_array((np.r_[diagonal, half, half], places), shape=(n, n)))
            matrices[-1].eliminate_zeros()
        return matrices


def _rows_of(panels: list[sparse.csr_array], first: int) -> Rows:
    """The links that any class has in these rows."""
    r, j = sum(map(abs, panels[1:]), abs(panels[0])).nonzero()
    r, j = r[j != first + r], j[j != first + r]
    starts = np.searchsorted(r, np.arange(panels[0].shape[0] + 1))
    values = [panel[r, j] if len(r) else np.empty(0) for panel in panels]
    return Rows(starts, j.astype(np.intp), np.array(values))
