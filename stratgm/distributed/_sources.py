"""Tables too large to load: Parquet files and Ray Datasets, as lists of parts that can be sent."""

from __future__ import annotations

import glob
import os
import re
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.distributed._session import release_idle

BATCH_VALUES = 2**21  # the cells of a table that are held at once


@dataclass
class Source:
    """A part is a `ParquetPart`, or a reference to an Arrow table in Ray's object store."""

    parts: list[Any]
    n_rows: Array  # of each part; an estimate for a Ray Dataset
    schema: Any  # Arrow's, or Ray's for blocks of pandas
    index_columns: list[str]  # where pandas stored its index: usable as labels, but no variables
    dataset: Any = None  # a materialised Ray Dataset, which keeps the parts alive

    @property
    def columns(self) -> list[str]:
        return list(self.schema.names)

    @property
    def date_index(self) -> list[str]:
        """The index columns that hold dates."""
        types = dict(zip(self.schema.names, map(str, self.schema.types), strict=True))
        kinds = "timestamp", "date", "extension<pandas.period"
        return [name for name in self.index_columns if types[name].startswith(kinds)]


@dataclass
class ParquetPart:
    """Adjacent row groups of one file."""

    fragment: Any
    schema: Any
    first_row: int

    def batches(self, columns: list[str]) -> Iterator[tuple[str, Any]]:
        import pyarrow as pa

        row, path = self.first_row, self.fragment.path
        try:
            for batch in self.fragment.to_batches(
                self.schema,
                columns=columns,
                batch_size=max(1, BATCH_VALUES // len(columns)),
                batch_readahead=0,
                fragment_readahead=0,
                use_threads=False,
            ):
                yield f"{path}, counting from its row {row}" if row else path, pa.table(batch)
                row += len(batch)
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"{error}. On a cluster, every node must see the files under the same path"
            ) from None
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{path} cannot be read as Parquet: {error}") from None


def batches(parts: Sequence[Any], columns: list[str]) -> Iterator[tuple[str, Any]]:
    """Non-empty Arrow tables of a modest size, each with its place for error messages."""
    size = max(1, BATCH_VALUES // len(columns))
    for part in parts:
        if hasattr(part, "batches"):
            yield from (batch for batch in part.batches(columns) if len(batch[1]))
            continue
        if len(part) and (missing := [c for c in columns if c not in part.column_names]):
            raise ValueError(f"a block of X has no column {listing(missing, len(missing))}")
        for start in range(0, len(part), size):
            yield "a block of the Dataset", part.slice(start, size).select(columns)


def is_source(X: Any) -> bool:
    if isinstance(X, list | tuple) and X:
        # A list of words is a mistake for the usual checks to report.
        return all(_is_path(path) for path in X) and not any(_is_word(path) for path in X)
    return _is_path(X) or _is_a(X, "ray.data", "Dataset") or _is_a(X, "pyarrow.dataset", "Dataset")


def _is_path(X: Any) -> bool:
    return isinstance(X, str | os.PathLike)


def _is_word(path: Any) -> bool:
    return isinstance(path, str) and not set(path) & set("./\\") and not os.path.exists(path)


def _is_a(X: Any, module: str, name: str) -> bool:
    return isinstance(X, getattr(sys.modules.get(module), name, ()))


def open_source(X: Any) -> Source:
    source = _from_dataset(X) if _is_a(X, "ray.data", "Dataset") else _from_parquet(X)
    if not source.n_rows.sum():
        raise ValueError("X has no rows")
    return source


def _from_dataset(dataset: Any) -> Source:
    if not sys.modules["ray"].is_initialized():  # Ray would start a cluster with its own settings
        raise ValueError("X is a Ray Dataset, but there is no Ray session; call ray.init() first")
    release_idle()
    # A fit reads the rows twice, and a pipeline may be costly or random.
    dataset = dataset.materialize()
    if not (count := dataset.count()):
        raise ValueError("X has no rows")
    blocks = dataset.to_arrow_refs()
    sizes = np.full(len(blocks), count / len(blocks))
    schema = dataset.schema()
    return Source(blocks, sizes, schema, index_columns(schema.base_schema), dataset)


def _from_parquet(X: Any) -> Source:
    import pyarrow as pa
    from pyarrow import dataset as arrow

    datasets = [X] if isinstance(X, arrow.Dataset) else list(map(_discover, _paths(X)))
    for dataset in datasets:
        if not isinstance(getattr(dataset, "format", None), arrow.ParquetFileFormat):
            raise ValueError("X is a PyArrow dataset of something other than Parquet files")
        if dataset._scan_options.get("filter") is not None:
            raise ValueError("X is a filtered PyArrow dataset; filter with a Ray Dataset instead")
    files = [(fragment, d.schema) for d in datasets for fragment in d.get_fragments()]
    if not files:
        raise ValueError(f"there are no Parquet files in {X}")
    with ThreadPoolExecutor(16) as pool:  # each footer may be a request to remote storage
        schemas = list(pool.map(lambda file: _file_schema(*file), files))
    index = sorted({name for schema in schemas for name in index_columns(schema)})
    for (fragment, _), schema in zip(files, schemas, strict=True):
        if odd := sorted(set(schema.names).symmetric_difference(schemas[0].names) - set(index)):
            raise ValueError(
                f"{fragment.path} and {files[0][0].path} differ in the columns "
                f"{listing(odd, len(odd))}; all files must have the same"
            )
    try:
        common = pa.unify_schemas(schemas, promote_options="permissive").remove_metadata()
    except pa.ArrowException as error:
        raise ValueError(f"the Parquet files differ in the type of a column: {error}") from None
    parts = [part for fragment, _ in files for part in _split(fragment, common)]
    return Source([p for p, _ in parts], np.array([n for _, n in parts]), common, index)


def _paths(X: Any) -> list[str]:
    """Absolute, since workers have another working folder."""
    paths = []
    for path in map(os.fspath, X if isinstance(X, list | tuple) else [X]):
        if "://" in path:
            paths.append(path)
            continue
        full = os.path.abspath(os.path.expanduser(path))
        if not (found := [full] if os.path.exists(full) else sorted(glob.glob(full))):
            raise FileNotFoundError(f"X names {path!r}, and there is no such file or folder")
        paths += found
    return paths


def _discover(path: str) -> Any:
    import pyarrow as pa
    from pyarrow import dataset as arrow

    try:
        return arrow.dataset(path, format="parquet", partitioning="hive")
    except pa.ArrowInvalid as error:
        raise ValueError(
            f"{path} cannot be read as Parquet; load other formats into a data frame or a Ray "
            f"Dataset first. {error}"
        ) from None


def _file_schema(fragment: Any, dataset_schema: Any) -> Any:
    """The file's own columns, and those that the names of its folders give it."""
    import pyarrow as pa
    from pyarrow import dataset as arrow

    try:
        fragment.ensure_complete_metadata()
        schema = fragment.physical_schema
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{fragment.path} cannot be read as Parquet: {error}") from None
    for name in arrow.get_partition_keys(fragment.partition_expression):
        if name not in schema.names:
            schema = schema.append(dataset_schema.field(name))
    # Each file has its own dictionary, and perhaps its own width of codes.
    plain = (
        f.with_type(f.type.value_type) if pa.types.is_dictionary(f.type) else f for f in schema
    )
    return pa.schema(plain, schema.metadata)


def index_columns(schema: Any) -> list[str]:
    stored = (getattr(schema, "pandas_metadata", None) or {}).get("index_columns", [])
    return [name for name in schema.names if name in stored or is_unnamed_index(name)]


def is_unnamed_index(name: Any) -> bool:
    """The name outlives pandas' metadata, which Polars and Spark drop."""
    return isinstance(name, str) and re.fullmatch(r"__index_level_\d+__", name) is not None


def _split(fragment: Any, schema: Any) -> Iterator[tuple[ParquetPart, int]]:
    row, n_rows, ids = 0, 0, []
    for group in (groups := fragment.row_groups):
        ids.append(group.id)
        n_rows += group.num_rows
        if n_rows and (n_rows * len(schema) >= BATCH_VALUES / 2 or group is groups[-1]):
            yield ParquetPart(fragment.subset(row_group_ids=ids), schema, row), n_rows
            row, n_rows, ids = row + n_rows, 0, []
