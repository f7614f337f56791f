"""Covariance matrices and sample sizes in place of rows, as papers publish them.

They become the summary that `ScatterReader` would have made of the rows, so that all that follows
is the same for both.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._footprint import Footprint
from stratgm.data._inputs import as_frame
from stratgm.data._reader import Reader, Schema
from stratgm.data._scaling import Scaling
from stratgm.data._summary import Summary
from stratgm.kernels._packing import Packing

# Published matrices are rounded, which may leave them this far from symmetric or semidefinite.
ROUNDING = 1e-8
# Pairwise covariances can imply a correlation a little above 1; a slipped digit gives far more.
LARGEST_CORRELATION = 1.25


def summarize_covariances(
    reader: Reader, covariances: Any, counts: Any, variables: Any, ddof: int, footprint: Footprint
) -> Summary:
    labels, matrices, names = _read_matrices(covariances)
    n = matrices.shape[1]
    names = names if variables is None else list(variables)
    if names is not None and not len(set(names)) == len(names) == n:
        raise ValueError(f"variables must be {n} distinct names, not {names!r}")
    if np.iscomplexobj(matrices) and not reader.allows_complex:
        raise ValueError("the covariances are complex, but this model needs real covariances")
    graph = footprint.choose_graph(range(len(matrices)) if labels is None else labels, n, 0)
    if labels is None and len(matrices) != len(graph):
        raise ValueError(f"there are {len(matrices)} covariances for {len(graph)} vertices")
    labels = list(graph.labels) if labels is None else labels
    sizes = _read_counts(counts, labels, ddof)
    matrices, is_indefinite = _completed(matrices, labels, sizes > 0)

    variances = np.einsum("k,kii->i", sizes - ddof * (sizes > 0), matrices).real / sizes.sum()
    if not variances.all():
        name = variances.argmin() if names is None else repr(names[variances.argmin()])
        raise ValueError(f"variable {name} has no variance in any matrix; remove it")
    scale = np.sqrt(variances) ** bool(reader.standardize)
    packing = Packing(n, np.iscomplexobj(matrices))
    vertex = graph.indices(labels, "covariances")
    statistics = {
        "counts": np.zeros(len(graph)),
        "scatter": np.zeros((len(graph), packing.size)),
    }
    statistics["counts"][vertex] = sizes
    packed = packing.pack(matrices / np.outer(scale, scale))
    statistics["scatter"][vertex] = (sizes - ddof)[:, None] * packed
    scaling = Scaling(np.zeros((len(graph), n), matrices.dtype), scale)
    schema = Schema(graph, n, names, names, n, {})
    return Summary(schema, scaling, statistics, is_indefinite=is_indefinite)


def sample_covariances(summary: Summary) -> tuple[Array, Packing]:
    """The packed S of each vertex in the solver's units, which is zero at an empty vertex."""
    counts, scatter = summary.statistics["counts"], summary.statistics["scatter"]
    packing = Packing(summary.schema.n_variables, np.iscomplexobj(summary.scaling.means))
    return scatter / np.where(counts > 0, counts, 1.0)[:, None], packing


def _read_matrices(covariances: Any) -> tuple[list[Any] | None, Array, list[Any] | None]:
    labels = list(covariances) if isinstance(covariances, Mapping) else None
    if labels is not None:
        items = list(covariances.values())
    elif as_frame(covariances) is not None or np.ndim(covariances[0]) < 2:
        items = [covariances]
    else:
        items = list(covariances)
    names = None
    matrices: list[Array] = []
    for label, item in zip(labels or range(len(items)), items, strict=True):
        frame = as_frame(item)
        matrix = np.asarray(item if frame is None else frame.to_numpy())
        matrix = matrix.astype(complex if np.iscomplexobj(matrix) else float)
        n = len(matrices[0] if matrices else np.atleast_1d(matrix))
        if matrix.shape != (n, n) or not n:
            raise ValueError(f"covariances[{label!r}] has shape {matrix.shape}, not {(n, n)}")
        if frame is not None:
            own = list(frame.columns)
            names = names or own
            if set(own) != set(names):
                raise ValueError(f"covariances[{label!r}] has the columns {own}, not {names}")
            order = [own.index(name) for name in names]
            matrix = matrix[np.ix_(order, order)]
        matrices.append(matrix)
    if not matrices:
        raise ValueError("covariances holds no matrix")
    return labels, np.array(matrices), names


def _read_counts(counts: Any, labels: list[Any], ddof: int) -> Array:
    if isinstance(counts, Mapping):
        if missing := [label for label in labels if label not in counts]:
            raise ValueError(f"counts has no entry for {missing[0]!r}")
        counts = [counts[label] for label in labels]
    sizes = np.asarray(counts, dtype=float)
    if sizes.shape not in ((), (len(labels),)):
        raise ValueError(f"counts has shape {sizes.shape}, but there are {len(labels)} covariances")
    if not (np.isfinite(sizes) & ((sizes == 0) | (sizes > ddof))).all() or not sizes.any():
        raise ValueError(f"counts must be finite sample sizes above ddof={ddof}, not {counts!r}")
    return np.broadcast_to(sizes, len(labels))


def _completed(matrices: Array, labels: list[Any], used: Array) -> tuple[Array, bool]:
    """The checked matrices with both triangles, and whether any has a negative eigenvalue.

    Pairwise and rounded ones may, and the model then decides whether its penalties make up for it.
    """
    matrices = np.where(used[:, None, None], matrices, 0)
    mirrored = matrices.conj().transpose(0, 2, 1)
    blank = np.isnan(matrices) | (matrices == 0)
    upper = np.triu(np.ones(matrices.shape[1:], bool), 1)
    for triangle in (upper, upper.T):
        missing = blank[:, triangle].all(axis=1)[:, None, None] & triangle
        matrices = np.where(missing & ~np.isnan(mirrored), mirrored, matrices)
    matrices = np.where(np.isnan(matrices), matrices.conj().transpose(0, 2, 1), matrices)

    def refuse(bad: Any, fault: str) -> None:
        if bad.any():
            raise ValueError(f"covariances[{labels[bad.argmax()]!r}] {fault}")

    refuse(~np.isfinite(matrices).all(axis=(1, 2)), "has NaN or infinity")
    variances = np.einsum("kii->ki", matrices).real
    refuse((variances < 0).any(axis=1), "has a negative variance; check it for a typo")
    roots = np.sqrt(np.where(variances > 0, variances, 1.0))
    correlations = matrices / roots[:, :, None] / roots[:, None, :]
    skew = np.abs(correlations - correlations.conj().transpose(0, 2, 1)).max(axis=(1, 2))
    refuse(skew > 100 * ROUNDING, "is not symmetric")
    limits = np.where(variances > 0, LARGEST_CORRELATION, ROUNDING)[:, :, None]
    refuse(
        (np.abs(correlations) > limits).any(axis=(1, 2)),
        "has a correlation well above 1, and so a negative eigenvalue; check it for a typo",
    )
    n = matrices.shape[1]
    try:
        np.linalg.cholesky(correlations + ROUNDING * n * np.eye(n))
    except np.linalg.LinAlgError:
        return matrices, True
    return matrices, False
