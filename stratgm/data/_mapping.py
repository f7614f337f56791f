"""From a Ray Dataset to one with more columns, without a row passing through this process.

Independent rows map block by block, lazily. A time series needs each row's past, so its rows are
first brought together by recording, as for a fit, and the results stay in the object store.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.data import _streaming
from stratgm.data._batch_tasks import ScanPlan
from stratgm.data._reader import Reader, Schema, with_named_columns
from stratgm.distributed._backend import Backend
from stratgm.distributed._session import release_idle
from stratgm.distributed._sources import Source, open_source


def with_columns(
    dataset: Any,
    function: Callable[[Any], Array],
    names: list[str],
    labels: Array | None,
    reader: Reader,
    schema: Schema,
    per_row: dict[str, Any],
    backend: Backend,
    n_jobs: int | None,
) -> Any:
    """``function`` takes an Arrow table, and gives each row a value for each of the ``names``.

    The values are numbers, or among the ``labels``.
    """
    import ray

    if not ray.is_initialized():  # Ray would start a cluster with its own settings
        raise ValueError("X is a Ray Dataset, but there is no Ray session; call ray.init() first")
    release_idle()
    if reader.is_series:
        source = open_source(dataset)
    elif (columns := dataset.schema()) is None:
        raise ValueError("X has no rows")
    else:
        source = Source([], np.zeros(0), columns, [])
    if taken := [name for name in names if name in source.columns]:
        raise ValueError(
            f"X already has the column {listing(taken, len(taken))}, which the result would "
            "replace; rename or drop it first"
        )
    per_row = with_named_columns(per_row, schema, source.columns)
    plan = _streaming._plan(reader, source, per_row, schema.names)
    append = partial(_appended, function, names, labels)
    if not reader.is_series:
        return dataset.map_batches(_named(append), batch_format="pyarrow", batch_size=None)
    plan.columns = source.columns
    with _streaming._scanner(backend, n_jobs, source) as scanner:
        groups = _streaming._groups(plan, source, scanner, _streaming.GROUP_VALUES)
        results = scanner.gather(_whole_recordings, (plan, append), groups)
    return ray.data.from_arrow_refs([block for n_rows, block in results if n_rows])


def _named(append: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def stratgm(table: Any) -> Any:  # Ray's progress bars and plans show this name
        return append(table) if len(table) else table

    return stratgm


def _appended(
    function: Callable[[Any], Array], names: list[str], labels: Array | None, table: Any
) -> Any:
    import pyarrow as pa

    values = function(table).reshape(len(table), len(names))
    for name, column in zip(names, values.T, strict=True):
        added = pa.array(column, from_pandas=labels is not None)
        if labels is not None:  # every block has their type, with null for a dropped row
            added = added.cast(pa.array(labels).type)
        table = table.append_column(name, added)
    return table


def _whole_recordings(
    shared: tuple[ScanPlan, Callable[[Any], Any]], *parts: Any
) -> tuple[int, Any]:
    plan, append = shared
    for _, table in plan.batches(parts):
        return len(table), append(table)
    return 0, None
