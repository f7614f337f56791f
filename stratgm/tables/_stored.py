"""Formats whose columns already have types, each read by the library that knows it best.

Every one becomes an Arrow table first. Its strings are then read like those of a text file, so that
the same table gives the same model in any format.
"""

import io
import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from stratgm._folders import as_values, folder_keys, key_type, recorded_type
from stratgm.tables._cells import Cells, Column, ReadOptions, tidy

Reader = Callable[[bytes, str, ReadOptions, list[str]], Cells]


@contextmanager
def _reading(source: str, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # these parsers raise whatever the damage happens to cause
        raise ValueError(f"{source} is a damaged or incomplete {kind} file: {error}") from None


def from_arrow(table: pa.Table, source: str, options: ReadOptions, notes: list[str]) -> Cells:
    lines = np.arange(1, table.num_rows + 1)
    if options.skip_lines:
        kept = ~np.isin(lines, list(options.skip_lines))
        table, lines = table.filter(kept), lines[kept]
    indexes = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = []
    for name, chunks in zip(table.column_names, table.columns, strict=True):
        values = chunks.combine_chunks()
        if getattr(values.type, "extension_name", "") == "pandas.period":
            values = pa.array(chunks.to_pandas().dt.to_timestamp())
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        if pa.types.is_decimal(values.type):
            values = values.cast(pa.string()).cast(pa.float64())
        is_text = values.type in (pa.string(), pa.large_string(), pa.string_view(), pa.null())
        if is_text:
            values = values.cast(pa.large_string()).fill_null("")
        title = "Unnamed: 0" if re.fullmatch(r"__index_level_\d+__", name) else tidy(name)
        columns.append(Column(title, values, typed=not is_text, is_index=name in indexes))
        columns[-1].is_declared_text = is_text
    return Cells(source, columns, lines, unit="row", notes=notes)


def _read_parquet(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Cells:
    from pyarrow import parquet

    with _reading(source, "Parquet"):
        table = parquet.ParquetFile(pa.BufferReader(data)).read()
    return from_arrow(table, source, options, notes)


def in_number_order(path: str | Path) -> list[str]:
    """Return a key by which part2 sorts before part10."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), part) for part in Path(path).parts]


def parquet_files(folder: str) -> list[Path]:
    """Return the files of a Parquet dataset, in the order of its rows."""
    found = (path for path in Path(folder).rglob("*") if path.suffix in (".parquet", ".pq"))
    return [
        folder / path
        for path in sorted((path.relative_to(folder) for path in found), key=in_number_order)
        if not any(part.startswith((".", "_")) and "=" not in part for part in path.parts)
        and (folder / path).is_file()
    ]


def read_folder(source: str, options: ReadOptions, notes: list[str]) -> Cells:
    """Return the cells of a Parquet dataset, with a column for each ``name=value`` folder."""
    from pyarrow import parquet

    tables, keys = [], []
    for path in parquet_files(source):
        with _reading(str(path), "Parquet"):
            tables.append(parquet.ParquetFile(path).read())
        keys.append(folder_keys(str(path.relative_to(source).parent)))
    if not tables:
        raise ValueError(f"{source} is a folder with no Parquet files; name the tables in it")
    for name in dict.fromkeys(name for own in keys for name in own):
        texts = {text for own in keys if (text := own.get(name)) is not None}
        kind = key_type(list(texts), recorded_type(name, tables[0].schema))
        for number, (table, own) in enumerate(zip(tables, keys, strict=True)):
            if name in own and name not in table.column_names:
                value = as_values([own[name]], kind)[0]
                tables[number] = table.append_column(name, pa.repeat(value, table.num_rows))
    try:
        table = pa.concat_tables(tables, promote_options="permissive")
    except pa.ArrowException as error:
        raise ValueError(f"{source}: its files have different types of column: {error}") from None
    return from_arrow(table, source, options, notes)


def _read_feather(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Cells:
    with _reading(source, "Feather"):
        table = pa.ipc.open_file(pa.BufferReader(data)).read_all()
    return from_arrow(table, source, options, notes)


def _read_json(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Cells:
    """A list of records, a record on each line, or an object of columns."""
    with _reading(source, "JSON"):
        try:
            content = json.loads(data)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            content = [json.loads(line) for line in data.splitlines() if line.strip()]
        if isinstance(content, dict) and {"columns", "data"} <= content.keys():
            frame = pd.DataFrame(content["data"], content.get("index"), content["columns"])
        else:
            frame = pd.DataFrame(content)
        for name, values in frame.items():
            if pd.api.types.infer_dtype(values).startswith("mixed") and values.dtype == object:
                frame[name] = values.map(str, na_action="ignore")  # read as a text file's would be
        table = pa.Table.from_pandas(frame.rename(columns=str))
    return from_arrow(table, source, options, notes)


def _read_stata(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Cells:
    """A column with value labels is its labels as a stratum, and its codes as a variable."""
    with _reading(source, "Stata"):
        coded = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    labelled = coded
    with suppress(ValueError):  # two codes have one label
        labelled = pd.read_stata(io.BytesIO(data))
    cells = from_arrow(pa.Table.from_pandas(coded), source, options, notes)
    for column, (_, labels) in zip(cells.columns, labelled.items(), strict=True):
        if labels.dtype == "category" and labels.cat.categories.inferred_type == "string":
            column.codes, column.typed = column.values, False
            text = pa.array(labels.astype(object), pa.large_string(), from_pandas=True)
            column.values = text.fill_null("").take(cells.lines - 1)
    return cells


def _read_sas(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Cells:
    kind = "xport" if data.startswith(b"HEADER") else "sas7bdat"
    encoding = options.encoding or ("latin-1" if kind == "xport" else "infer")
    with _reading(source, "SAS"):
        frame = pd.read_sas(io.BytesIO(data), format=kind, encoding=encoding)
    if kind == "xport":
        frame = frame.replace(16.0**-65, 0.0)  # what pandas makes of this format's zero
    return from_arrow(pa.Table.from_pandas(frame), source, options, notes)


def read_numpy(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Cells:
    """Return the cells of an npy or npz file. Pickled objects are never loaded."""
    with _reading(source, "NumPy"):
        try:
            loaded = np.load(io.BytesIO(data), allow_pickle=False)
            arrays = {"x": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            arrays = None
    if arrays is None:
        raise ValueError(f"{source} holds pickled objects, which could run code. Save numbers")
    return _from_arrays(arrays, source, options, notes)


def _read_matlab(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Cells:
    from scipy.io import loadmat

    def arrays(struct: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, np.ndarray]]:
        for name, value in struct.items():
            if isinstance(value, dict):
                yield from arrays(value, f"{prefix}{name}.")
            elif isinstance(value, np.ndarray) and not name.startswith("__"):
                is_text = value.dtype == object and all(isinstance(v, str) for v in value.flat)
                yield prefix + name, value.astype(str) if is_text else value

    with _reading(source, "MATLAB"):
        content = loadmat(io.BytesIO(data), simplify_cells=True)
    return _from_arrays(dict(arrays(content, "")), source, options, notes)


def _from_arrays(
    arrays: dict[str, np.ndarray], source: str, options: ReadOptions, notes: list[str]
) -> Cells:
    """One matrix, whose columns are x1, x2, ..., and the vectors with an entry for each row."""
    usable = {name: a for name, a in arrays.items() if a.size > 1 and a.dtype.kind != "O"}
    chosen = [name for name, array in usable.items() if array.ndim > 1 or array.dtype.names]
    if options.sheet is not None:
        chosen = [name for name in usable if name == options.sheet]
    if not usable:
        raise ValueError(f"{source} has no array of numbers. Save a plain matrix, or a CSV file")
    if len(chosen) > 1 or (options.sheet is not None and not chosen):
        shapes = ", ".join(f"{name} {array.shape}" for name, array in usable.items())
        raise ValueError(f"{source} has the arrays {shapes}; choose one with --sheet")
    name = chosen[0] if chosen else max(usable, key=lambda name: len(usable[name]))
    main = usable[name]
    if main.ndim > 3:
        raise ValueError(f"{source}: an array of shape {main.shape} is not a table or its trials")
    if options.transpose and main.ndim > 1:
        main = main.swapaxes(-1, -2)
    rows = main.reshape(-1, main.shape[-1]) if main.ndim > 1 else main
    columns = {field: main[field].ravel() for field in main.dtype.names or ()}
    if not columns:
        columns = {f"x{j}": v for j, v in enumerate(rows.T, 1)} if main.ndim > 1 else {name: main}
    repeats = len(rows) // len(main)
    beside = [other for other, a in usable.items() if other != name and a.shape == (len(main),)]
    columns |= {other: usable[other].repeat(repeats) for other in beside}
    if ignored := [other for other in arrays if other not in (name, *beside)]:
        notes.append(f"{source}: read the array {name!r}, and not {', '.join(ignored)}")
    if main.ndim == 3:
        columns["trial"] = np.arange(1, len(main) + 1).repeat(repeats)
        notes.append(
            f"{source}: read {len(main):,} trials of {repeats:,} rows and {main.shape[2]:,} "
            "columns; --transpose swaps the last two"
        )
    try:
        native = {key: v.astype(v.dtype.newbyteorder("=")) for key, v in columns.items()}
        cells = from_arrow(pa.table(native), source, options, notes)
    except pa.ArrowException:
        raise ValueError(f"{source}: a table cannot hold values of type {main.dtype}") from None
    if main.ndim == 3:
        cells.columns[-1].is_index, cells.recordings = True, ("trial",)
    cells.is_transposed = bool(options.transpose)
    return cells


_READERS: dict[bytes, Reader] = {
    rb"PAR1\x15": _read_parquet,
    rb"ARROW1": _read_feather,
    rb"\x93NUMPY": read_numpy,
    rb"MATLAB 5\.0": _read_matlab,
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": _read_stata,
    rb"HEADER RECORD\*{7}LIB|\x00{12}\xc2\xea\x81\x60": _read_sas,
    rb'\s*(\[\s*)?\{\s*"': _read_json,
}
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an xls workbook or has a password. Save it as plain xlsx or CSV",
    rb"MATLAB 7\.3": "in MATLAB's format 7.3. Save it with save(..., '-v7'), or as CSV",
    rb"\x89HDF": "an HDF5 file. Save the table as Parquet or CSV",
    rb"\$FL[23]@": "an SPSS file. Save it as Stata, xlsx or CSV",
    rb"RD[XA][23]\n|X\n\x00\x00": "an R data file. Save the table with write.csv",
    rb"\x80[\x02-\x05]": "a pickle, which could run code. Save the table as Parquet or CSV",
    rb"SQLite format": "a database. Save the table as CSV",
}


def reader_of(data: bytes, source: str) -> Reader | None:
    """Return the reader that a file's first bytes call for, if it is one of these."""
    for start, problem in _UNREAD.items():
        if re.match(start, data):
            raise ValueError(f"{source} is {problem}")
    return next((reader for start, reader in _READERS.items() if re.match(start, data)), None)
