"""The Gaussian loss of a precision matrix that is known to be block diagonal."""

from functools import cached_property
from typing import Self

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._packing import Packing
from stratgm.losses._base import Loss
from stratgm.losses._gaussian import GaussianLoss


class BlockGaussianLoss(Loss):
    """``whole`` on the columns that lie within blocks; ``block_of`` (n,) numbers them from 0.

    Columns are ordered by block, and blocks by size. Those of one size, at all vertices, form the
    batch of one `GaussianLoss`, which sees balanced variables.

    Attributes
    ----------
    links, columns : ndarray
        The positions in ``whole`` of this loss's links and columns.
    """

    per_vertex = ("covariances",)

    def __init__(self, whole: GaussianLoss, block_of: Array) -> None:
        packing, sizes = whole.packing, np.bincount(block_of)
        # A stable sort leaves each block's entries in the order of its own packing.
        first_columns = whole.layout._starts[:-1]
        block = block_of[packing.rows[first_columns]]
        links = np.flatnonzero(block == block_of[packing.cols[first_columns]])
        self.links = links[np.lexsort((block[links], sizes[block[links]]))]
        super().__init__(whole.counts, whole.layout._take(self.links))
        self.columns = whole.layout._columns_of(self.links)
        self.balance = whole.balance[self.columns]
        self.covariances = whole.covariances[:, self.columns] / self.balance
        self.first_guess = whole.first_guess[self.columns]
        self.log_balance = np.log(whole.balance[: packing.n]).sum()
        self.batches: list[tuple[Packing, slice]] = []
        stop = 0
        for n, count in zip(*np.unique(sizes, return_counts=True), strict=True):
            part = Packing(n, packing.is_complex)
            start, stop = stop, stop + count * part.size
            self.batches.append((part, slice(start, stop)))

    def take(self, vertices: slice) -> Self:
        block = super().take(vertices)
        vars(block).pop("parts", None)
        return block

    @cached_property
    def parts(self) -> list[GaussianLoss]:
        guesses = self._split(self.first_guess[None] * self.balance)
        return [
            GaussianLoss(
                batch, np.ones(len(batch)), packing, np.ones(packing.n), guess.mean(axis=0)
            )
            for (packing, _), batch, guess in zip(
                self.batches, self._split(self.covariances), guesses, strict=True
            )
        ]

    def _split(self, a: Array) -> list[Array]:
        return [np.ascontiguousarray(a[:, c]).reshape(-1, p.size) for p, c in self.batches]

    def _each(self, theta: Array) -> list[tuple[GaussianLoss, Array]]:
        return list(zip(self.parts, self._split(theta * self.balance), strict=True))

    def _join(self, batches: list[Array]) -> Array:
        return np.hstack([batch.reshape(len(self.counts), -1) for batch in batches])

    def value(self, theta: Array) -> Array:
        values = self._join([part.value(x) for part, x in self._each(theta)])
        return values.sum(axis=1) + self.log_balance

    def gradient(self, theta: Array) -> Array:
        return self._join([part.gradient(x) for part, x in self._each(theta)]) * self.balance

    def prox(self, v: Array, step: Array, accuracy: float) -> Array:
        results = [
            part.prox(x, np.repeat(step, len(x) // len(step)), accuracy)
            for part, x in self._each(v)
        ]
        return self._join(results) / self.balance

    def start(self) -> Array:
        return np.tile(self.first_guess, (len(self.counts), 1))

    def curvature(self, theta: Array) -> Array:
        ends = self._join([part.curvature(x) for part, x in self._each(theta)])
        return np.column_stack([ends[:, ::2].min(axis=1), ends[:, 1::2].max(axis=1)])

    def repair(self, theta: Array) -> Array:
        return self._join([part.repair(x) for part, x in self._each(theta)]) / self.balance

    def work(self) -> Array:
        per_vertex = sum(part.work().sum() for part in self.parts) / len(self.counts)
        return np.full(len(self.counts), per_vertex)
