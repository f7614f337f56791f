"""The links that could exist, and the terms that each consists of."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stratgm._typing import Array


@dataclass(frozen=True)
class Links:
    """A node is a variable or a block of them. An undirected link has source < target."""

    n_nodes: int
    directed: bool
    target: Array  # (P,)
    source: Array  # (P,)
    n_terms: Array  # (P,)
    terms: Array  # (P, D, 3): the target variable, the source variable and the lag

    @classmethod
    def between(cls, members: list[Array], allowed: Array, lags: Array, directed: bool) -> Links:
        """``members`` has each node's variables. Terms run by target, source and then lag."""
        n = len(members)
        once = ~np.eye(n, dtype=bool) if directed else np.tri(n, k=-1, dtype=bool)
        source, target = np.nonzero((allowed & once).T)
        sizes = np.array([len(own) for own in members])
        padded = np.array([np.resize(own, sizes.max()) for own in members])
        n_terms = sizes[target] * sizes[source] * len(lags)
        pair, lag = np.divmod(np.arange(n_terms.max(initial=1)) % n_terms[:, None], len(lags))
        row, column = np.divmod(pair, sizes[source][:, None])
        terms = padded[target[:, None], row], padded[source[:, None], column], lags[lag]
        return cls(n, directed, target, source, n_terms, np.stack(terms, axis=2).astype(np.int32))

    def __len__(self) -> int:
        return len(self.target)

    def square(self, by_link: Array, fill: float = 0) -> Array:
        """(..., P) -> (..., n, n), with the link from j to i at [i, j]."""
        matrix = np.full((*by_link.shape[:-1], self.n_nodes, self.n_nodes), fill, by_link.dtype)
        matrix[..., self.target, self.source] = by_link
        if not self.directed:
            matrix[..., self.source, self.target] = by_link
        return matrix
