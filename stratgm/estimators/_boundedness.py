"""Whether a log-det problem has a finite optimum."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from stratgm._checks import listing, warn
from stratgm._typing import Array
from stratgm.kernels._groups import grouped_sums
from stratgm.kernels._logdet import log_det
from stratgm.kernels._packing import Packing
from stratgm.penalties._couplings import Coupling

NO_VARIANCE = 1e-24  # relative to the variable's variance over all vertices
SINGULAR = 1e-13  # times n: the least eigenvalue of a correlation matrix that is still rounding
MOST_CLIQUES = 2000


def is_singular(covariances: Array, packing: Packing) -> Array:
    """Which packed matrices are singular up to rounding, whatever the variables' units."""
    roots = np.sqrt(np.maximum(covariances[:, : packing.n], np.finfo(float).tiny))
    correlations = covariances / roots[:, packing.rows] / roots[:, packing.cols]
    correlations[:, : packing.n] -= SINGULAR * packing.n
    return ~np.isfinite(log_det(packing, correlations))


def check_bounded(
    covariances: Array,
    counts: Array,
    packing: Packing,
    coupling: Coupling,
    variables: list[Any],
    sparse: bool,
    zeros: Array | None,
    remedies: tuple[str, str],
) -> None:
    """Raise if the precision can grow without end in a direction that no data and no term sees.

    Vertices that the coupling ties must grow together, so their data is pooled. With ``sparse``
    a penalty holds the off-diagonal entries, and only the diagonal can grow. With ``zeros`` the
    test is exact for chordal patterns and lets doubtful cases through. ``remedies`` name
    the options that help when a variance is zero, and when a matrix is singular.
    """
    n, labels = packing.n, coupling.graph.labels

    def vertices(ties: Array, group: int) -> str:
        members = np.flatnonzero(ties == group)
        if len(members) == len(ties):
            return "the data"
        noun = "vertex" if len(members) == 1 else "the coupled vertices"
        return f"the data of {noun} {listing((labels[k] for k in members.tolist()), len(members))}"

    ties = coupling.ties(diagonal=True)
    variances = grouped_sums(covariances[:, :n], ties, ties.max() + 1, counts)
    if len(flat := np.argwhere(variances <= NO_VARIANCE * variances.sum(axis=0))):
        group, column = flat[0]
        raise ValueError(
            f"the problem has no finite optimum: column {variables[column]!r} has no variance in "
            f"{vertices(ties, group)}. Set {remedies[0]}."
        )
    if sparse:
        return
    ties = coupling.ties(diagonal=False)
    pooled = grouped_sums(covariances, ties, ties.max() + 1, counts)
    singular = is_singular(pooled, packing)
    if singular.any() and zeros is not None and zeros.any():
        singular[singular] = _has_singular_clique(packing.unpack(pooled[singular]), zeros)
    if singular.any():
        group = int(singular.argmax())
        raise ValueError(
            f"the problem has no finite optimum: {vertices(ties, group)} has a singular covariance "
            f"({counts[ties == group].sum():g} rows of {n} columns; too few rows, or columns that "
            f"depend on each other). Set {remedies[1]}."
        )


def vanishing(tol: float) -> float:
    """About how far from 0 the solver leaves an eigenvalue that should be 0, relative to others."""
    return min(tol**0.5, 1e-3)


def warn_of_singular_vertices(
    labels: Sequence[Any], singular: Array, option: str, parameter: str, result: str
) -> None:
    """Warn if there are empty vertices, ``singular``, whose optimum is on the edge of the cone."""
    if len(singular):
        names = listing((labels[k] for k in singular.tolist()), len(singular))
        warn(
            f"the vertices {names} have no data, and {option} drives their {parameter} to a "
            f"singular matrix, so their {result} is meaningless. Lower it, or raise strength.",
            RuntimeWarning,
        )


def _has_singular_clique(matrices: Array, zeros: Array) -> Array:
    """Which matrices are singular on some set of variables that are all linked to each other."""
    import networkx

    singular = np.zeros(len(matrices), bool)
    for clique in islice(networkx.find_cliques(networkx.Graph(~zeros)), MOST_CLIQUES):
        packing = Packing(len(clique), np.iscomplexobj(matrices))
        singular |= is_singular(packing.pack(matrices[:, clique][:, :, clique]), packing)
    return singular
