"""Conditioning a stratified Gaussian on some of its variables.

In terms of the precision only the block of the unobserved variables needs inverting, once for each
vertex that has a row.
"""

from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._inputs import as_frame, read_table
from stratgm.data._rows import assign_rows, check_finite, check_lengths
from stratgm.estimators._masks import positions
from stratgm.kernels._groups import grouped_apply


def condition(model: Any, X: Any, observed: Any, strata: Any) -> tuple[Array, Array]:
    """The mean and covariance of the unobserved variables in each row."""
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
    check_finite(rows, [variables[j] for j in known])
    unknown = np.setdiff1d(np.arange(len(variables)), known)
    if not len(unknown):
        raise ValueError("every variable is observed; name only some of them in observed")

    used, vertex = np.unique(rows.vertex, return_inverse=True)
    precision, mean = model.precision_[used][:, unknown], model.mean_[rows.vertex]
    covariance = np.linalg.inv(precision[:, :, unknown])
    covariance = (covariance + covariance.conj().transpose(0, 2, 1)) / 2
    slopes = -covariance @ precision[:, :, known]
    shift = grouped_apply(slopes, rows.X - mean[:, known], vertex)
    return mean[:, unknown] + shift, covariance[vertex]
