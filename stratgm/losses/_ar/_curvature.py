"""The dual's barrier function at a point: its gradient, its Hessian, and a cheap model of that.

The function is ``-a log det W - mu log det V_11`` with ``V = C + T(z)``, as in `_newton`. Within a
link the Hessian is a Toeplitz matrix of the product of two inverse spectra, and for trending or
filtered series that is where nearly all of its ill-conditioning lies. So the model keeps the links'
own blocks. To those it adds, as a term of low rank, the directions in which V_11 is nearly singular
across variables, as it is where the relaxation is not exact.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse.linalg import LinearOperator, cg

from stratgm._typing import Array
from stratgm.kernels._lag_packing import LagPacking
from stratgm.kernels._schur import gram, link_hessians

STIFF = 0.03  # an eigenvalue of V_11, once each variable's own lags are whitened
MOST_ROUNDS, MOST_STEPS = 3, 500  # of Gauss-Newton, and of conjugate gradients in each
MOST_DENSE = 1500  # parameters, for which a dense solve stands in where those steps fail


def link_blocks(packing: LagPacking, *pairs: tuple[Array, Array]) -> Array:
    """The blocks within links of the map from z to the sum of ``D(sym(P T(z) Q))``.

    The shape is (links, B, width, width), and diagonal links are padded with the identity.
    """
    n, sizes = packing.n, packing.link_sizes
    links = packing.columns, n, np.column_stack(packing.links()), np.cumsum(sizes) - sizes
    blocks = np.sum([link_hessians(P, Q, *links) for P, Q in pairs], axis=0)
    blocks[n:, :, 0] /= np.sqrt(2.0)
    blocks[n:, :, :, 0] /= np.sqrt(2.0)
    diagonal = np.einsum("lkaa->lka", blocks)
    diagonal *= 1 + 1e-13
    diagonal[:n, :, packing.lags + 1 :] = 1.0
    return blocks


def outer_sums(packing: LagPacking, left: Array, right: Array) -> Array:
    """``D(sym(a b'))`` for each pair of rows, without forming the products."""
    n, order, shape = packing.n, packing.order, (len(left), 2 * packing.lags + 2)
    padded = np.pad(np.stack([right, left], axis=1), ((0, 0), (0, 0), (0, order - n)))
    shifted = sliding_window_view(padded, order, axis=2)[:, :, ::n].reshape(*shape, order)
    return packing.sums(np.hstack([left, right]).reshape(*shape, n).mT @ shifted) / 2


def moved_to(packing: LagPacking, X: Array, y: Array) -> Array:
    """A semidefinite matrix near X, of shape (1, order, order), whose block sums are nearly y.

    It is ``(I + T) X (I + T)``, by Gauss-Newton steps on the block-Toeplitz T. That keeps the rank,
    so unlike adding to X it changes the objective only to second order near an optimum.
    """
    identity, width = np.eye(packing.order)[None], 2 * packing.lags + 1
    is_used = np.arange(width) < packing.link_sizes[:, None]
    inverses = np.linalg.inv(link_blocks(packing, (2 * X, identity))[:, 0])

    def linearised(z: Array) -> Array:
        product = X @ packing.toeplitz(z[None])
        return packing.sums(product + product.mT)[0]

    def by_links(r: Array) -> Array:
        padded = np.zeros(is_used.shape)
        padded[is_used] = r
        return np.einsum("lab,lb->la", inverses, padded)[is_used]

    A, M = (LinearOperator((y.size, y.size), f, dtype=float) for f in (linearised, by_links))
    excess = y - packing.sums(X)[0]
    for _ in range(MOST_ROUNDS):
        z, failed = cg(A, excess, rtol=1e-5, atol=1e-14 * np.abs(y).max(), maxiter=MOST_STEPS, M=M)
        if failed and y.size <= MOST_DENSE:
            z = np.linalg.lstsq(np.array(list(map(linearised, np.eye(y.size)))), excess, 1e-14)[0]
        turn = identity + packing.toeplitz(z[None])
        nearer = turn @ X @ turn
        left = y - packing.sums(nearer)[0]
        if not left @ left < excess @ excess:
            break
        X, excess = (nearer + nearer.mT) / 2, left
    return X


class Curvature:
    def __init__(self, packing: LagPacking, roots: Array, mu: Array, lagging: Array) -> None:
        """``roots`` are V's from `inverse_root`. The Hessian takes ``lagging`` in place of mu."""
        self.packing, self.roots, n = packing, roots, packing.n
        self.K, self.G = gram(roots[:, :n]), gram(roots[:, n:])
        self.X = np.maximum(mu, 1.0)[:, None, None] * self.K + mu[:, None, None] * self.G
        self.lagging = lagging[:, None, None]
        self.factors = np.maximum(self.lagging, 1.0) * np.ones(roots.shape[1:])
        self.factors[:, n:, n:] = self.lagging

    def fall(self, dz: Array) -> Array:
        """How far X falls as z moves. Whitening first keeps the rounding in proportion."""
        roots = self.roots
        return roots.mT @ (self.factors * (roots @ self.packing.toeplitz(dz) @ roots.mT)) @ roots

    def times(self, dz: Array) -> Array:
        return self.packing.sums(self.fall(dz))

    def whole(self) -> Array:
        """The Hessian itself, as the blocks of `model` would be for one link with all entries."""
        units = np.eye(self.packing.size)[:, None].repeat(len(self.roots), axis=1)
        blocks = np.stack([self.times(unit) for unit in units], axis=1)
        blocks = (blocks + blocks.mT) / 2
        np.einsum("kaa->ka", blocks)[:] *= 1 + 1e-13
        return blocks[None]

    def model(self, V: Array, most: int) -> tuple[Array, list[Array]]:
        """The links' blocks, and for each vertex the rows U for which ``U'U`` is added to them.

        U stands for at most ``most`` directions.
        """
        packing, n = self.packing, self.packing.n
        G, rows, leading = self.G.copy(), [], np.maximum(self.lagging, 1.0)
        for k, stiff in enumerate(self._stiff_directions(V[:, n:, n:], most)):
            G[k] -= gram(stiff[None])[0]
            a, b = np.triu_indices(len(stiff))
            both = np.sqrt(self.lagging[k] * (1 + (a != b))[:, None])
            left = np.vstack([np.tile(self.roots[k, :n], (len(stiff), 1)), both * stiff[a]])
            right = np.vstack([np.sqrt(2 * leading[k]) * np.repeat(stiff, n, axis=0), stiff[b]])
            rows.append(outer_sums(packing, left, right))
        blocks = link_blocks(packing, (leading * self.K, self.K + 2 * G), (self.lagging * G, G))
        return blocks, rows

    def _stiff_directions(self, past: Array, most: int) -> list[Array]:
        """For each vertex the rows F for which ``G - F'F`` is mild."""
        n, lags = self.packing.n, self.packing.lags
        if not most or not lags:
            return [np.empty((0, self.packing.order))] * len(past)
        own = np.arange(n * lags).reshape(lags, n).T
        index = slice(None), own[:, :, None], own[:, None, :]
        whitening = np.zeros_like(past)
        whitening[index] = np.linalg.inv(np.linalg.cholesky(past[index]))
        directions = []
        for matrix, whiten in zip(whitening @ past @ whitening.mT, whitening, strict=True):
            values, vectors = np.linalg.eigh(matrix)
            floor = min(STIFF, values[most] if len(values) > most else STIFF)
            stiff = (values > 0) & (values < floor)
            rows = (vectors[:, stiff] * np.sqrt(1 / values[stiff] - 1 / floor)).T @ whiten
            directions.append(np.pad(rows, ((0, 0), (n, 0))))
        return directions
