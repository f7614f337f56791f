"""The covariances and noise bounds that a path model's loss is built from."""

import numpy as np
from scipy.sparse.linalg import splu

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.data._covariances import sample_covariances
from stratgm.data._summary import Summary
from stratgm.estimators._boundedness import is_singular
from stratgm.graphs import Graph


def definite_covariances(summary: Summary, epsilon: float) -> Array:
    """``S + epsilon * I`` in the solver's units, or I at a vertex with no data."""
    packed, packing = sample_covariances(summary)
    counts = summary.statistics["counts"]
    packed[:, : packing.n] += np.where(counts > 0, epsilon, 1.0)[:, None]
    if len(singular := np.flatnonzero(is_singular(packed, packing))):
        labels = listing((summary.schema.graph.labels[int(k)] for k in singular), len(singular))
        where = "the data" if len(counts) == 1 else f"the vertices {labels}"
        raise ValueError(
            f"the problem has no finite optimum: the covariance of {where} is singular "
            f"({counts[singular].min():g} rows of {packing.n} columns; too few rows, or columns "
            f"that depend on each other). {remedy_for_singular(epsilon)}"
        )
    return packing.unpack(packed)


def remedy_for_singular(epsilon: float) -> str:
    remedy = f"Raise epsilon above {epsilon:g}" if epsilon else "Set epsilon above 0, say 0.01,"
    return f"{remedy} to fit S + epsilon * I."


def noise_bounds(covariances: Array) -> tuple[Array, Array]:
    """Each matrix's least eigenvalue, and the harmonic mean of its eigenvalues."""
    # The inverse's greatest eigenvalue keeps its digits when the variables' units differ widely.
    inverses = np.linalg.inv(covariances)
    least = 1 / np.linalg.eigvalsh((inverses + inverses.mT) / 2)[:, -1]
    return least, covariances.shape[-1] / np.einsum("kii->k", inverses)


def borrow(values: Array, counts: Array, graph: Graph) -> Array:
    """Give each vertex with no data the weighted mean of its neighbours' values."""
    empty = counts == 0
    if not empty.any():
        return values
    rows, values = graph.laplacian()[empty], values.copy()
    values[empty] = splu(rows[:, empty].tocsc()).solve(-(rows[:, ~empty] @ values[~empty]))
    return values
