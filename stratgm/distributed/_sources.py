"""Tables too large to load: Parquet files and Ray Datasets, as lists of parts that can be sent."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stratgm._checks import listing
from stratgm._folders import File, Keys, as_values, find_files, key_type, recorded_type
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
    outer: list[str] = field(default_factory=list)  # of folders above the path; no variables either
    guessed: list[str] = field(default_factory=list)  # of folders, with a type from their values

    @property
    def variables(self) -> list[str]:
        """The columns that are modelled unless they have another role."""
        return [name for name in self.columns if name not in (*self.index_columns, *self.outer)]

    def keep_as_text(self, name: str) -> None:
        """Take a column's folders by their names, if its type was only a guess."""
        import pyarrow as pa

        if name in self.guessed:
            position = self.schema.get_field_index(name)
            self.schema = self.schema.set(position, self.schema.field(name).with_type(pa.string()))
            for part in self.parts:
                part.schema = self.schema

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
    keys: Keys  # the columns that its folders give

    def batches(self, columns: list[str]) -> Iterator[tuple[str, Any]]:
        import pyarrow as pa

        row, path = self.first_row, self.fragment.path
        constants = {
            name: as_values([self.keys[name]], self.schema.field(name).type)[0]
            for name in columns
            if name in self.keys
        }
        try:
            for batch in self.fragment.to_batches(
                self.schema,
                columns=[name for name in columns if name not in constants],
                batch_size=max(1, BATCH_VALUES // len(columns)),
                batch_readahead=0,
                fragment_readahead=0,
                use_threads=False,
            ):
                values = {
                    name: pa.repeat(constants[name], len(batch))
                    if name in constants
                    else batch[name]
                    for name in columns
                }
                yield f"{path}, counting from its row {row}" if row else path, pa.table(values)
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
    if isinstance(X, Source):
        return True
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
    if isinstance(X, Source):
        return X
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

    files = _files_of(X) if isinstance(X, arrow.Dataset) else find_files(X)
    if not files:
        raise ValueError(f"there are no Parquet files in {X}")
    with ThreadPoolExecutor(16) as pool:  # each footer may be a request to remote storage
        stored = list(pool.map(_stored_schema, (file.fragment for file in files)))
    index = sorted({name for schema in stored for name in index_columns(schema)})
    types, guessed = _folder_types(files, stored)
    outer = sorted({name for file in files for name in file.outer} - {*stored[0].names})
    if isinstance(X, arrow.Dataset):
        schemas = [_as_declared(schema, X.schema, stored[0]) for schema in stored]
    else:
        schemas = [
            pa.schema([*schema, *((n, types[n]) for n in file.keys if n not in schema.names)])
            for file, schema in zip(files, stored, strict=True)
        ]
    for file, schema in zip(files, schemas, strict=True):
        if odd := sorted(
            set(schema.names).symmetric_difference(schemas[0].names) - {*index, *outer}
        ):
            raise ValueError(
                f"{file.fragment.path} and {files[0].fragment.path} differ in the columns "
                f"{listing(odd, len(odd))}; all files must have the same"
            )
    try:
        common = pa.unify_schemas(schemas, promote_options="permissive").remove_metadata()
    except pa.ArrowException as error:
        raise ValueError(f"the Parquet files differ in the type of a column: {error}") from None
    parts: list[tuple[ParquetPart, int]] = []
    for file, schema in zip(files, stored, strict=True):
        keys = {name: text for name, text in file.keys.items() if name not in schema.names}
        parts += _split(file.fragment, common, keys)
    index = [name for name in index if name in common.names]
    sizes = np.array([n for _, n in parts])
    return Source([p for p, _ in parts], sizes, common, index, outer=outer, guessed=guessed)


def _files_of(dataset: Any) -> list[File]:
    """Its own partitioning reads the names of its folders."""
    from pyarrow import dataset as arrow

    if not isinstance(getattr(dataset, "format", None), arrow.ParquetFileFormat):
        raise ValueError("X is a PyArrow dataset of something other than Parquet files")
    if dataset._scan_options.get("filter") is not None:
        raise ValueError("X is a filtered PyArrow dataset; filter with a Ray Dataset instead")
    return [File(fragment, {}, set()) for fragment in dataset.get_fragments()]


def _stored_schema(fragment: Any) -> Any:
    import pyarrow as pa

    try:
        fragment.ensure_complete_metadata()
        return _decoded(fragment.physical_schema)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{fragment.path} cannot be read as Parquet: {error}") from None


def _decoded(schema: Any) -> Any:
    """Each file has its own dictionary, and perhaps its own width of codes."""
    import pyarrow as pa

    plain = (
        f.with_type(f.type.value_type) if pa.types.is_dictionary(f.type) else f for f in schema
    )
    return pa.schema(plain, schema.metadata)


def _as_declared(stored: Any, declared: Any, first: Any) -> Any:
    """A dataset's columns. A type that it merely took from its first file may widen in others."""
    import pyarrow as pa

    def is_inferred(column: Any) -> bool:
        in_both = column.name in first.names and column.name in stored.names
        return in_both and first.field(column.name).type == column.type

    return pa.schema(stored.field(f.name) if is_inferred(f) else f for f in _decoded(declared))


def _folder_types(files: list[File], stored: list[Any]) -> tuple[dict[str, Any], list[str]]:
    """The type of each column that folders give, and which of them the files do not record."""
    texts: dict[str, set[str]] = {}
    recorded = {}
    for file, schema in zip(files, stored, strict=True):
        for name, text in file.keys.items():
            if name not in schema.names:
                texts.setdefault(name, set()).update([] if text is None else [text])
                if name not in recorded:
                    recorded[name] = recorded_type(name, schema)
    types = {name: key_type(list(own), recorded[name]) for name, own in texts.items()}
    return types, [name for name, kind in recorded.items() if kind is None]


def index_columns(schema: Any) -> list[str]:
    stored = (getattr(schema, "pandas_metadata", None) or {}).get("index_columns", [])
    return [name for name in schema.names if name in stored or is_unnamed_index(name)]


def is_unnamed_index(name: Any) -> bool:
    """The name outlives pandas' metadata, which Polars and Spark drop."""
    return isinstance(name, str) and re.fullmatch(r"__index_level_\d+__", name) is not None


def _split(fragment: Any, schema: Any, keys: Keys) -> Iterator[tuple[ParquetPart, int]]:
    row, n_rows, ids = 0, 0, []
    for group in (groups := fragment.row_groups):
        ids.append(group.id)
        n_rows += group.num_rows
        if n_rows and (n_rows * len(schema) >= BATCH_VALUES / 2 or group is groups[-1]):
            yield ParquetPart(fragment.subset(row_group_ids=ids), schema, row, keys), n_rows
            row, n_rows, ids = row + n_rows, 0, []
