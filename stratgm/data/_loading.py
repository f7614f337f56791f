"""Loading Parquet files or a Ray Dataset, for work that needs every row many times."""

import sys
from typing import Any

from stratgm._memory import require_memory
from stratgm.data import _streaming
from stratgm.data._reader import Reader
from stratgm.distributed._sources import batches, open_source


def is_dataset(X: Any) -> bool:
    """Whether X is a Ray Dataset. It does not import Ray."""
    return isinstance(X, getattr(sys.modules.get("ray.data"), "Dataset", ()))


def load(
    reader: Reader,
    graph: Any,
    X: Any,
    per_row: dict[str, Any],
    copies: float,
    advice: str,
    wanted: Any = None,
    dated: bool = False,
) -> Any:
    """The columns that a fit would read, as one Arrow table, if that many copies fit in memory.

    With ``dated`` any date index comes too, under a name that marks it as no variable.
    """
    import pyarrow as pa

    source = open_source(X)
    plan = _streaming._plan(reader, source, per_row, wanted)
    _streaming.match_label_types(plan, source, graph)
    dates = [name for name in source.date_index if dated and name not in plan.columns]
    columns = [*plan.columns, *dates]
    n_rows = source.n_rows.sum()
    require_memory(8.0 * n_rows * len(columns) * copies, f"loading {n_rows:,.0f} rows", advice)
    parts = source.parts
    if source.dataset is not None:
        import ray

        parts = ray.get(parts)
    tables = [table for _, table in batches(parts, columns)]
    names = [*plan.columns, *(f"__index_level_{level}__" for level in range(len(dates)))]
    return pa.concat_tables(tables, promote_options="permissive").rename_columns(names)
