"""The covariances C of an autoregressive fit, and whether they bound it."""

from itertools import islice
from typing import Any

import numpy as np

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.estimators._boundedness import MOST_CLIQUES, NO_VARIANCE, SINGULAR
from stratgm.kernels._groups import grouped_sums
from stratgm.kernels._lag_packing import LagPacking
from stratgm.kernels._schur import inverse_root
from stratgm.kernels._triangles import squares
from stratgm.penalties._couplings import Coupling


def lagged_covariances(statistics: dict[str, Any], packing: LagPacking) -> Array:
    """Each vertex's C, from its sums of lagged products or of autocovariances."""
    counts = statistics["counts"]
    if "products" in statistics:
        sums = squares(statistics["products"])
    else:
        sums = packing.toeplitz(packing.pack(statistics["autocovariances"]))
    sums /= np.where(counts > 0, counts, 1.0)[:, None, None]
    return sums


def shrunk(C: Array, packing: LagPacking, between: float, own: float) -> Array:
    """Move one C in place, about as far as penalties on the links and the diagonal links do."""
    links = np.tile(~np.eye(packing.n, dtype=bool), (packing.lags + 1, packing.lags + 1))
    largest = np.abs(C).max(initial=0.0, where=links) * (2 * packing.lags + 2)
    share = min(1.0, max(between / largest, 1e-9)) if largest else 0.0
    np.multiply(C, 1 - share, out=C, where=links)
    C[np.diag_indices(len(C))] += own / (packing.lags + 1) + 1e-9 * C.diagonal()
    return C


def check_lagged_bounded(
    C: Array,
    counts: Array,
    packing: LagPacking,
    coupling: Coupling,
    variables: list[Any],
    sparse: bool,
    zeros: Array | None,
) -> None:
    """Raise if some filter that no penalty sees predicts the data without error.

    Vertices that the coupling ties must share that filter, so their data is pooled. With
    ``sparse`` it can involve one variable alone, and with ``zeros`` one set of variables that
    are all linked. Doubtful cases are let through.
    """
    n, lags, labels = packing.n, packing.lags, coupling.graph.labels
    lagged = np.arange(packing.order).reshape(lags + 1, n)

    def pooled(values: Array, ties: Array) -> Array:
        sums = grouped_sums(values.reshape(len(C), -1), ties, ties.max() + 1, counts)
        return sums.reshape(-1, *values.shape[1:])

    def data_of(members: Array) -> str:
        if members.all():
            return "the data"
        noun = "vertex" if members.sum() == 1 else "the coupled vertices"
        names = listing((labels[k] for k in np.flatnonzero(members).tolist()), int(members.sum()))
        return f"the data of {noun} {names}"

    ties = coupling.ties(diagonal=True)
    # Each variable with its own past, shape (groups, n, p + 1, p + 1).
    own = pooled(C[:, lagged.T[:, :, None], lagged.T[:, None, :]], ties)
    flat = own[:, :, 0, 0] <= NO_VARIANCE * own[:, :, 0, 0].sum(axis=0)
    flat |= _is_singular(own.reshape(-1, lags + 1, lags + 1)).reshape(flat.shape)
    if flat.any():
        group, column = np.argwhere(flat)[0]
        raise ValueError(
            f"the problem has no finite optimum: column {variables[column]!r} is constant, or "
            f"follows exactly from its own past, in {data_of(ties == group)} "
            f"({counts[ties == group].sum():g} predicted rows). Remove it, lower lags, or set "
            "alpha above 0 with penalize_diagonal=True."
        )
    if sparse:
        return
    ties = coupling.ties(diagonal=False)
    sums = pooled(C, ties)
    singular = _is_singular(sums)
    if singular.any() and zeros is not None and zeros.any():
        import networkx

        singular[:] = False
        for clique in islice(networkx.find_cliques(networkx.Graph(~zeros)), MOST_CLIQUES):
            index = lagged[:, clique].ravel()
            singular |= _is_singular(sums[:, index[:, None], index])
    if singular.any():
        members = ties == singular.argmax()
        raise ValueError(
            f"the problem has no finite optimum: {data_of(members)} has a singular covariance "
            f"({counts[members].sum():g} predicted rows of {n} columns at {lags} lags; too few "
            "rows, or columns that depend on each other). Set alpha above 0, or lower lags."
        )


def _is_singular(matrices: Array) -> Array:
    """Which are singular up to rounding, whatever the variables' units."""
    order = matrices.shape[1]
    roots = np.sqrt(np.maximum(matrices.diagonal(axis1=1, axis2=2), np.finfo(float).tiny))
    correlations = matrices / roots[:, :, None]
    correlations /= roots[:, None, :]
    np.einsum("kii->ki", correlations)[:] -= SINGULAR * order
    return np.isnan(inverse_root(correlations, 1, overwrite=True)[1][:, 0])
