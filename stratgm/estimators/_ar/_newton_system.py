"""The linear system of an interior-point step on the dual of an autoregressive fit.

The loss ties the change of the parameters dy to that of the forces df by its Hessian H, which is
dense within a vertex. The penalties tie them by a matrix M, which is dense within a link:

    dy + H df = r,    df = M dy + m.

Conjugate gradients solve it for df, preconditioned by the same system with the model of H from
`Curvature`, which falls apart by link. They carry dy along, so M may be singular or huge.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from stratgm._typing import Array

MOST_STEPS = 400
REDUCTION = 1e-8  # of the error's energy in one solve; the caller refines the rest


class LinkBlocks:
    """Arranges the entries of all vertices by link, with the shorter links padded."""

    def __init__(self, count: int, sizes: Array) -> None:
        self.count, self.width, self.n_links = count, int(sizes.max()), len(sizes)
        link = np.repeat(np.arange(len(sizes)), sizes)
        within = np.arange(len(link)) - (np.cumsum(sizes) - sizes)[link]
        self.slot = (self.width * np.arange(count)[:, None] + within).ravel()
        self.place = np.tile(link, count) * count * self.width + self.slot

    def of_rows(self, matrix: sparse.csr_array) -> Array:
        """The rows of a matrix, each of which lies within one link, dense and padded by link."""
        order, lengths = self.count * self.width, np.diff(matrix.indptr)
        link = self.place[matrix.indices[matrix.indptr[:-1][lengths > 0]]] // order
        counts, rank = np.bincount(link, minlength=self.n_links), np.empty_like(link)
        rank[np.argsort(link)] = np.arange(len(link)) - np.repeat(
            np.cumsum(counts) - counts, counts
        )
        blocks = np.zeros((self.n_links, counts.max(), order))
        rows = np.repeat(link * counts.max() + rank, lengths[lengths > 0])
        blocks.reshape(-1, order)[rows, self.slot[matrix.indices]] = matrix.data
        return blocks

    def of_vertices(self, own: Array) -> Array:
        """From blocks of shape (links, K, width, width)."""
        blocks = np.zeros((self.n_links, self.count, self.width, self.count, self.width))
        np.einsum("lkakb->lkab", blocks)[:] = own
        return blocks.reshape(self.n_links, self.count * self.width, -1)

    def arranged(self, columns: Array) -> Array:
        padded = np.zeros((self.n_links * self.count * self.width, columns.shape[1]))
        padded[self.place] = columns
        return padded.reshape(self.n_links, -1, columns.shape[1])

    def flat(self, arranged: Array) -> Array:
        return arranged.reshape(-1, arranged.shape[2]).take(self.place, axis=0)


class NewtonSystem:
    """The model of H is ``hessians + U U'``, and M is ``Z'Z - S S'``.

    Vectors are columns, of the entries of all vertices.
    """

    def __init__(
        self, links: LinkBlocks, hessians: Array, U: Array, Z: sparse.csr_array, S: Array
    ) -> None:
        self.links, self.U, self.H, self.n_steps = links, U, links.of_vertices(hessians), 0
        whitening = links.of_vertices(np.linalg.inv(np.linalg.cholesky(hessians)))
        self.G = whitening.mT @ whitening
        # R'R = inv(H) + M, whose terms may be too far apart in size to be added.
        R = np.linalg.qr(np.concatenate([links.of_rows(Z), whitening], axis=1), mode="r")
        self.inverse = np.linalg.inv(R)
        self.half = (whitening @ self.inverse).mT @ whitening
        # Both terms of low rank enter by Woodbury's identity.
        self.along_S = self.along_U = None
        if S.size:
            Y = links.arranged(S)
            Y = (self.inverse.mT @ Y).reshape(-1, S.shape[1])
            self.along_S = Y, np.linalg.inv(np.eye(S.shape[1]) - Y.T @ Y)
        if U.size:
            PU = self._precondition(U)[1]
            self.along_U = PU, linalg.lu_factor(np.eye(U.shape[1]) + U.T @ PU, check_finite=False)

    def solve(self, hessian: Callable[[Array], Array], r: Array, allowed: float) -> Array | None:
        """dy for m = 0, up to an error of the ``allowed`` energy. None if zero is that near."""
        dy, residual, gained = np.zeros((len(r), 1)), r[:, None].copy(), 0.0
        step_y = step_f = np.zeros_like(dy)
        square = 1.0
        for _ in range(MOST_STEPS):
            new_y, new_f = self._precondition(residual)
            previous, square = square, float(np.vdot(residual, new_f))
            if not square > max(allowed, REDUCTION * gained):
                break
            step_y, step_f = new_y + square / previous * step_y, new_f + square / previous * step_f
            pushed = hessian(step_f)
            length = square / np.vdot(step_f, step_y + pushed)
            if not 0 < length < np.inf:
                break
            self.n_steps += 1
            dy += length * step_y
            gained += length * square
            residual -= length * (step_y + pushed)
        return dy[:, 0] if gained else None

    def guess(self, r: Array, m: Array) -> Array:
        """dy with the model in place of H."""
        pushed = self.links.flat(self.H @ self.links.arranged(m[:, None])) + self.U @ (
            self.U.T @ m[:, None]
        )
        return self._precondition(r[:, None] - pushed)[0][:, 0]

    def _precondition(self, r: Array) -> tuple[Array, Array]:
        """dy and df for the model and m = 0, without M, which would amplify rounding."""
        if self.along_U is not None:
            PU, factor = self.along_U
            r = r - self.U @ lapack.dgetrs(*factor, PU.T @ r)[0]
        r = self.links.arranged(r)
        t = self.half @ r
        if self.along_S is not None:
            Y, weights = self.along_S
            t += (Y @ (weights @ (Y.T @ t.reshape(len(Y), -1)))).reshape(t.shape)
        return self.links.flat(self.inverse @ t), self.links.flat(self.G @ r - self.half.mT @ t)
