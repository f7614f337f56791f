"""Whittle's loss: the mean over frequencies of ``tr(S[f] theta[f]) - log det theta[f]``."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._logdet import LogDetProx, inverse, least_eigenvalue, log_det
from stratgm.kernels._packing import Packing
from stratgm.losses._base import Loss
from stratgm.losses._layout import Layout, balancing_factors
from stratgm.losses._precision import diagonal_lift, kept_share

BOUND_SLACK = 1e-12  # the share by which rounding may exceed the bound


@dataclass
class Frequencies:
    """Frequencies whose matrices are all real or all complex, and their columns in theta."""

    packing: Packing
    numbers: Array  # (m,)
    columns: Array  # (m * packing.size,)
    share: float  # of each in the mean over all frequencies

    def read(self, theta: Array) -> Array:
        """Their packed matrices, shape (K * m, packing.size)."""
        matrices = theta.take(self.columns, axis=1).reshape(-1, self.packing.size)
        matrices /= np.sqrt(self.share)
        return matrices

    def by_vertex(self, values: Array) -> Array:
        return values.reshape(-1, len(self.numbers), *values.shape[1:])


class SpectrumPacking:
    """Real storage of Hermitian matrices at F frequencies, in which squares are averaged over f.

    The matrix at F - f is the conjugate of that at f, so only f = 0 ... F // 2 are stored, and
    those at 0 and F / 2 are real. The n diagonal links come first, with F // 2 + 1 numbers each.
    Each pair i < j follows with F numbers.
    """

    def __init__(self, n: int, n_freqs: int) -> None:
        self.n, self.n_freqs, self.n_stored = n, n_freqs, n_freqs // 2 + 1
        real = Packing(n)
        self.rows, self.cols = real.rows, real.cols
        self.sizes = np.where(self.rows == self.cols, self.n_stored, n_freqs)
        starts = np.cumsum(self.sizes) - self.sizes
        numbers = np.arange(self.n_stored)
        is_real = 2 * numbers % n_freqs == 0
        f = numbers[is_real, None]
        self.parts = [Frequencies(real, f[:, 0], (starts + f).ravel(), 1 / n_freqs)]
        if len(f := numbers[~is_real, None]):
            pairs = np.stack([starts[n:] + f, starts[n:] + n_freqs - f], axis=2)
            columns = np.hstack([starts[:n] + f, pairs.reshape(len(f), -1)]).ravel()
            self.parts.append(Frequencies(Packing(n, True), f[:, 0], columns, 2 / n_freqs))
        self.order = np.argsort(np.concatenate([part.columns for part in self.parts]))

    def join(self, packed: list[Array]) -> Array:
        """theta from the packed matrices of each part: the inverse of `Frequencies.read`."""
        rows = [
            matrices.reshape(-1, len(part.columns)) * np.sqrt(part.share)
            for part, matrices in zip(self.parts, packed, strict=True)
        ]
        return np.hstack(rows).take(self.order, axis=1)

    def spread(self, values: Array) -> Array:
        """For each column, the value of its frequency; (F // 2 + 1,) -> (d,)."""
        by_part = [np.repeat(values[part.numbers], part.packing.size) for part in self.parts]
        return np.concatenate(by_part)[self.order]

    def pack(self, matrices: Array) -> Array:
        """(K, F // 2 + 1, n, n) -> (K, d)."""
        return self.join([part.packing.pack(matrices[:, part.numbers]) for part in self.parts])

    def unpack(self, theta: Array) -> Array:
        """(K, d) -> (K, F // 2 + 1, n, n)."""
        matrices = np.empty((len(theta), self.n_stored, self.n, self.n), complex)
        for part in self.parts:
            matrices[:, part.numbers] = part.by_vertex(part.packing.unpack(part.read(theta)))
        return matrices


class SpectralLoss(Loss):
    """theta holds the inverse spectrum, and a link is one entry at all frequencies.

    Parameters
    ----------
    spectra : ndarray of shape (K, d)
        The packed S of each vertex; zero where there are no samples.
    counts : ndarray of shape (K,)
    packing : SpectrumPacking
    first_guess : ndarray of shape (F // 2 + 1, n, n)
        The inverse spectrum from which every vertex starts.
    variances : ndarray of shape (n,)
        Rough powers D^2 of the variables. Without a bound the prox works on ``D theta D``.
    bound : float
        On the eigenvalues of theta; it may be infinite.
    zeros : Boolean ndarray of shape (n, n), optional
        Pairs held at zero.
    """

    per_vertex = ("spectra",)

    def __init__(
        self,
        spectra: Array,
        counts: Array,
        packing: SpectrumPacking,
        first_guess: Array,
        variances: Array,
        bound: float,
        zeros: Array | None,
    ) -> None:
        rows, cols = packing.rows, packing.cols
        factors = balancing_factors(variances) if bound == np.inf else np.ones(packing.n)
        # Power often spans decades across the frequencies, and the curvature is its square.
        powers = np.exp(-np.log(np.einsum("fii->fi", first_guess).real).mean(axis=1))
        levels = (
            balancing_factors(np.sqrt(powers)) ** 2 if bound == np.inf else np.ones_like(powers)
        )
        layout = Layout(
            packing.sizes,
            diagonal=rows == cols,
            weights=np.where(rows == cols, 1.0, np.sqrt(2.0)),  # a pair stands for two entries
            zeros=False if zeros is None else zeros[rows, cols],
            metric=factors[rows] * factors[cols],
            entry_metric=packing.spread(levels**2),
        )
        super().__init__(counts, layout)
        self.spectra, self.packing, self.bound = spectra, packing, bound
        self.balance = np.sqrt(layout._column_metric)
        self.kernels: list[LogDetProx] = []
        self.first_guess = packing.pack(first_guess[None])
        self.least_size = 1e-3 * np.abs(self.first_guess * self.balance).max()

    def take(self, vertices: slice) -> Self:
        block = super().take(vertices)
        block.kernels = []
        return block

    def value(self, theta: Array) -> Array:
        values = np.einsum("kj,kj->k", self.spectra, theta)
        for part in self.packing.parts:
            matrices = part.read(theta)
            log_dets = log_det(part.packing, matrices)
            log_dets[self._exceeds_bound(part.packing, matrices)] = -np.inf
            values -= part.share * part.by_vertex(log_dets).sum(axis=1)
        return values

    def gradient(self, theta: Array) -> Array:
        inverses = [inverse(part.packing, part.read(theta)) for part in self.packing.parts]
        return self.spectra - self.packing.join(inverses)

    @property
    def link_slopes(self) -> Array:
        """The gradient off the diagonal at any diagonal theta, whose inverse is diagonal too."""
        return self.spectra

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        # A frequency's share multiplies its loss and its squared distance alike, and so cancels.
        parts = self.packing.parts
        self.kernels = self.kernels or [LogDetProx(part.packing) for part in parts]
        shifted = v * self.balance - step[:, None] * (self.spectra / self.balance)
        if self.bound < np.inf:  # an inexact result could lie beyond the bound
            accuracy = 0.0
        results = [
            kernel(part.read(shifted), np.repeat(step, len(part.numbers)), self.bound, accuracy)
            for part, kernel in zip(parts, self.kernels, strict=True)
        ]
        return self.packing.join(results) / self.balance

    def start(self) -> Array:
        return np.tile(self.first_guess, (len(self.counts), 1))

    def curvature(self, theta: Array) -> Array:
        if self.kernels:
            pairs = zip(self.packing.parts, self.kernels, strict=True)
            values = np.hstack([part.by_vertex(kernel.extremes) for part, kernel in pairs])
        else:
            distinct = theta[:1] if (theta == theta[0]).all() else theta
            values = np.linalg.eigvalsh(self.packing.unpack(distinct * self.balance))
        extremes = np.column_stack([values.max(axis=(1, 2)), values.min(axis=(1, 2))])
        with np.errstate(divide="ignore", over="ignore"):
            return np.broadcast_to(extremes**-2.0, (len(theta), 2))

    def repair(self, theta: Array) -> Array:
        """Raise the diagonal of indefinite matrices, and shrink those that exceed the bound."""
        theta, n = theta.copy(), self.packing.n
        for part in self.packing.parts:
            packing, matrices = part.packing, part.read(theta)
            balance = np.tile(self.balance[part.columns].reshape(-1, packing.size), (len(theta), 1))
            low = ~np.isfinite(log_det(packing, matrices))
            if low.any():
                lift = diagonal_lift(packing, matrices[low], balance[low], self.least_size)
                matrices[low, :n] += lift
            high = self._exceeds_bound(packing, matrices)
            if high.any():
                matrices[high] *= self.bound / -least_eigenvalue(packing, -matrices[high])[:, None]
            changed = np.flatnonzero(part.by_vertex(low | high).any(axis=1))
            repaired = matrices.reshape(len(theta), -1)[changed] * np.sqrt(part.share)
            theta[changed[:, None], part.columns] = repaired
        return theta

    def work(self) -> Array:
        return np.full(len(self.counts), 15.0 * self.packing.n_freqs * self.packing.n**3)

    def _exceeds_bound(self, packing: Packing, matrices: Array) -> Array:
        if self.bound == np.inf:
            return np.zeros(len(matrices), bool)
        room = -matrices
        room[:, : packing.n] += self.bound * (1 + BOUND_SLACK * packing.n)
        return ~np.isfinite(log_det(packing, room))


def pooled_guess(
    spectrum: Array, on_diagonal: float, off_diagonal: float, bound: float
) -> tuple[Array, Array]:
    """The first guess and variances for `SpectralLoss`, from one spectrum (F // 2 + 1, n, n).

    The guess inverts the spectrum after it has moved about as far as the penalties move it.
    """
    identity = np.eye(spectrum.shape[1])
    links = spectrum * (1 - identity)
    largest = np.sqrt((np.abs(links) ** 2).mean(axis=0)).max()
    fitted = (spectrum + on_diagonal) * identity + kept_share(largest, off_diagonal) * links
    if bound < np.inf:
        values, vectors = np.linalg.eigh(fitted)
        fitted = (vectors * np.maximum(values, 1 / bound)[:, None]) @ vectors.conj().swapaxes(1, 2)
    powers = np.einsum("fii->fi", fitted).real
    return np.linalg.inv(fitted), np.exp(np.log(powers).mean(axis=0))
