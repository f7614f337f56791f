"""One node regressed on its neighbours, in all units at once, from sums of products.

Every other node is then tried as one more neighbour. By the theorem of Frisch, Waugh and Lovell
that needs only its residual on the neighbours, so all candidates cost about as much as one fit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stratgm._typing import Array

RIDGE = 1e-10  # of a column's sum of squares; columns that repeat then get a vast variance
EXACT = 1e-8  # a residual this small, relative to the target, is no noise to test against


@dataclass
class Moments:
    """Of ``h = [x(t), ..., x(t - depth)]`` about its mean, with the columns standardised."""

    products: Array  # (U, w, w)
    dof: Array  # (U,): the rows, less the means that were removed

    def merged(self, group: Array) -> Moments:
        members = np.eye(group.max() + 1)[group].T
        return Moments(np.tensordot(members, self.products, 1), members @ self.dof)


@dataclass
class Trial:
    """The regressions that include one of p sources of L columns each, for m targets."""

    coef: Array  # (U, p, L, m)
    unscaled: Array  # (U, p, L, L): the covariance of the coefficients, for unit noise
    residual: Array  # (U, p, m, m): the sums of products of the errors
    dof: Array  # (U, p); 0 if the fit is exact


class Regression:
    def __init__(self, moments: Moments, targets: Array, columns: Array) -> None:
        G = self._products = moments.products
        self.columns = columns
        self._ridge = RIDGE * (np.einsum("uaa->ua", G) + 1.0)
        self._rows = G[:, columns]
        gram = self._rows[:, :, columns] + self._ridge[:, columns, None] * np.eye(len(columns))
        self._inverse = np.linalg.inv(gram)
        self.coef = np.linalg.solve(gram, self._rows[:, :, targets])
        self._cross = G[:, targets].mT - self._rows.mT @ self.coef
        self._floor = EXACT * (G[:, targets, targets] + 1.0)
        self.residual = self._cross[:, targets] + self._ridge[:, targets, None] * np.eye(
            len(targets)
        )
        self.dof = self._usable(self.residual[:, None], moments.dof[:, None] - len(columns))[:, 0]

    def inside(self, sources: Array) -> Trial:
        """For sources (p, L) that are among the columns."""
        order = np.argsort(self.columns)
        at = order[np.searchsorted(self.columns, sources, sorter=order)]
        residual, dof = (np.repeat(x[:, None], len(at), axis=1) for x in (self.residual, self.dof))
        return Trial(self.coef[:, at], self._inverse[:, at[:, :, None], at[:, None]], residual, dof)

    def outside(self, sources: Array) -> Trial:
        """For sources (p, L) that are each added alone."""
        (p, width), n_units = sources.shape, len(self.dof)
        shared = self._rows[:, :, sources.ravel()]
        shape = n_units, len(self.columns), p, width
        fitted = (self._inverse @ shared).reshape(shape).transpose(0, 2, 1, 3)
        own = self._products[:, sources[:, :, None], sources[:, None]]
        own = own - shared.reshape(shape).transpose(0, 2, 3, 1) @ fitted
        own = (own + own.mT) / 2 + 100 * self._ridge[:, sources, None] * np.eye(width)
        unscaled = 1 / own if width == 1 else np.linalg.inv(own)
        cross = self._cross[:, sources]
        coef = unscaled @ cross
        residual = self.residual[:, None] - cross.mT @ coef
        dof = self._usable(residual, self.dof[:, None] - width)
        return Trial(coef, unscaled, residual, dof * (np.einsum("upaa->upa", own) > 0).all(axis=2))

    def _usable(self, residual: Array, dof: Array) -> Array:
        is_noisy = (np.einsum("upaa->upa", residual) > self._floor[:, None]).all(axis=2)
        return np.where(is_noisy & (dof >= residual.shape[2]), dof, 0.0)
