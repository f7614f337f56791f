"""A table that holds covariance or correlation matrices, as papers publish them, and not samples.

With labels, each vertex has as many rows as there are variables. One triangle is enough.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from stratgm.cli._console import UsageError
from stratgm.cli._models import Kind
from stratgm.tables import TableFile, TypedTable, fold

MOST_MATRICES = 100  # that are looked for in a table that is said to hold samples


def row_names(file: TableFile, variables: Sequence[str]) -> str | None:
    """The column that names a matrix's rows after its columns."""
    for name in [*file.indexes, *variables[:3]]:
        others = [fold(other) for other in variables if other != name]
        if len(others) > 1 and sorted(map(fold, file.texts(name, len(others)))) == sorted(others):
            return name
    return None


def refuse_matrices(file: TableFile, variables: Sequence[str], kind: Kind) -> None:
    names = row_names(file, variables)
    variables = [name for name in variables if name != names]
    n = len(variables)
    if n < 2 or file.n_rows % n or file.n_rows > MOST_MATRICES * n:
        return
    stack = None
    with suppress(ValueError):  # reading the samples will say what is wrong
        frame = file.select(variables, numeric=True, gaps=variables).frame
        stack = frame.to_numpy(float).reshape(-1, n, n)
    if stack is None or not all(map(_is_covariance, stack)):
        return
    what = "correlation" if (np.einsum("kii->ki", stack) == 1).all() else "covariance"
    remedy = "Pass --sample-size with the number of samples behind it"
    if not kind.takes("matrices"):
        remedy = f"A {kind.name} model needs the samples themselves"
    raise ValueError(f"{file.source} holds a {what} matrix, not one row per sample. {remedy}")


def _is_covariance(matrix: np.ndarray) -> bool:
    lower, upper = (np.nan_to_num(m)[np.tril_indices(len(m), -1)] for m in (matrix, matrix.T))
    is_symmetric = np.allclose(lower, upper, rtol=0.01) or not (lower.any() and upper.any())
    return is_symmetric and bool((np.diag(matrix) > 0).all())


def matrices_in(
    table: TypedTable,
    strata: pd.DataFrame | None,
    variables: list[str],
    names: str | None,
    sizes: int | dict[str, int],
) -> tuple[Any, Any]:
    """The arguments of ``fit_covariances``. ``names`` is the column of the rows' names."""
    groups: dict[Any, np.ndarray] = {None: np.arange(len(table.frame))}
    if strata is not None:
        groups = strata.groupby(list(strata), sort=False).indices
    matrices = {}
    for label, rows in groups.items():
        if len(rows) != len(variables):
            raise ValueError(
                f"{table.locate(rows[0])}: the matrix that starts here has {len(rows):,} rows and "
                f"{len(variables):,} columns. Tell several matrices apart with --by, or drop "
                "--sample-size if the rows are samples"
            )
        if names is not None:
            row_of = {fold(str(name)): row for row, name in table.frame[names].iloc[rows].items()}
            for name in (name for name in variables if fold(name) not in row_of):
                raise ValueError(f"{table.locate(rows[0])}: this matrix has no row {name!r}")
            rows = np.array([row_of[fold(name)] for name in variables])
        values = table.frame[variables].to_numpy(float)[rows]
        matrices[label] = pd.DataFrame(values, variables, variables)
    if isinstance(sizes, int):
        return matrices.get(None, matrices), sizes
    texts = {"/".join(map(str, k)) if isinstance(k, tuple) else str(k): k for k in matrices}
    if strata is None or sizes.keys() != texts.keys():
        example = "100" if strata is None else ",".join(f"{text}=100" for text in texts)
        raise UsageError(f"--sample-size must be one number, or name each matrix: {example}")
    return matrices, {texts[text]: size for text, size in sizes.items()}
