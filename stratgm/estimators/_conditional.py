"""Conditioning a stratified Gaussian or Student's t on some of its variables.

In terms of the precision only the block of the unobserved variables needs inverting, once for each
vertex and pattern of gaps that has a row.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._inputs import as_frame, read_table
from stratgm.data._rows import Rows, assign_rows, check_finite, check_lengths
from stratgm.estimators._gaps import Patterns
from stratgm.estimators._masks import positions
from stratgm.kernels._groups import grouped_apply

ENTRIES_AT_ONCE = 2**22


def by_pattern(model: Any, rows: Rows) -> tuple[Patterns, Array, Array]:
    """Real rows by pattern, with the precisions and means of the vertices that they are at."""
    if np.iscomplexobj(rows.X) or np.iscomplexobj(model.mean_):
        raise ValueError("gaps and df need real data, and a model that was fitted to real data")
    used, vertex = np.unique(rows.vertex, return_inverse=True)
    return Patterns.of(rows.X, vertex, len(used)), model._precisions(used), model.mean_[used]


def condition(model: Any, X: Any, observed: Any, strata: Any) -> tuple[Array, Array]:
    """The mean and covariance of the unobserved variables in each row."""
    rows, known = _read_known(model, X, observed, strata)
    n, has_gaps = len(model.variables_), np.isnan(rows.X).any()
    unknown = np.setdiff1d(np.arange(n), known)
    if not len(unknown) and (observed is not None or not has_gaps):
        raise ValueError("every variable is observed; name only some of them in observed")
    if has_gaps or np.isfinite(getattr(model, "df_", np.inf)):
        whole = np.full((len(rows), n), np.nan, rows.X.dtype)
        whole[:, known] = rows.X
        return with_gaps(model, replace(rows, X=whole), unknown if len(unknown) else np.arange(n))

    used, vertex = np.unique(rows.vertex, return_inverse=True)
    precision, mean = model._precisions(used)[:, unknown], model.mean_[rows.vertex]
    covariance = np.linalg.inv(precision[:, :, unknown])
    covariance = (covariance + covariance.conj().transpose(0, 2, 1)) / 2
    slopes = -covariance @ precision[:, :, known]
    shift = grouped_apply(slopes, rows.X - mean[:, known], vertex)
    return mean[:, unknown] + shift, covariance[vertex]


def with_gaps(model: Any, rows: Rows, wanted: Array) -> tuple[Array, Array]:
    patterns, precision, mean = by_pattern(model, rows)
    ever = np.union1d(wanted, np.flatnonzero(patterns.missing.any(axis=0)))
    blocks, at = precision[:, ever][:, :, ever], np.searchsorted(ever, wanted)
    covariance = np.empty((len(patterns.missing), len(wanted), len(wanted)))
    length = max(1, ENTRIES_AT_ONCE // len(ever) ** 2)
    for part in (slice(start, start + length) for start in range(0, len(covariance), length)):
        gaps = patterns.missing[part][:, ever]
        pairs = gaps[:, :, None] & gaps[:, None, :]
        padded = np.where(pairs, blocks[patterns.pattern_vertex[part]], np.eye(len(ever)))
        covariance[part] = (np.linalg.inv(padded) * pairs)[:, at][:, :, at]
    covariance = patterns.for_each_row((covariance + covariance.transpose(0, 2, 1)) / 2)
    if np.isfinite(df := getattr(model, "df_", np.inf)):
        n_seen = np.count_nonzero(~np.isnan(rows.X), axis=1)
        covariance *= ((df + patterns.distances(precision, mean)) / (df + n_seen - 2))[
            :, None, None
        ]
    return patterns.completed(precision, mean)[:, wanted], covariance


def _read_known(model: Any, X: Any, observed: Any, strata: Any) -> tuple[Rows, list[int]]:
    """The rows of the observed variables, and the positions of those."""
    variables, frame = model.variables_, as_frame(X)
    known = None if observed is None else positions(observed, variables, "observed")
    wanted = None
    if frame is not None and model._schema.names is not None:
        if known is None:
            known = [j for j, name in enumerate(variables) if name in frame.columns]
        wanted = [variables[j] for j in known]
    table = read_table(X, model.by, {"strata": strata}, wanted, True)
    check_lengths(table)
    width = table.X.shape[1]
    if known is None or (width == len(variables) and wanted is None):
        if width != len(variables):
            raise ValueError(f"X has {width} of {len(variables)} variables; say which in observed")
        known = list(range(width)) if known is None else known
        table.X = table.X[:, known]
    if table.X.shape[1] != len(known):
        raise ValueError(f"X has {width} columns, but observed names {len(known)}")
    if observed is None:
        present = ~np.isnan(table.X).all(axis=0)
        table.X, known = table.X[:, present], list(np.compress(present, known))
    rows = assign_rows(table, model.graph_)
    check_finite(
        rows,
        [variables[j] for j in known],
        allow_nan=model.missing != "error",
        options=", or set missing='model' to condition on what each row has",
    )
    return rows, known
