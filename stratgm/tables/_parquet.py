"""Parquet files, whose columns already have types."""

import re

import numpy as np
import pyarrow as pa

from stratgm.tables._cells import Cells, Column, ReadOptions, tidy


def read_parquet(data: bytes, source: str, options: ReadOptions, notes: list[str]) -> Cells:
    """Return the cells of a Parquet file. Strings are read like those of any other table."""
    from pyarrow import parquet

    try:
        table = parquet.ParquetFile(pa.BufferReader(data)).read()
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{source} is a damaged or incomplete Parquet file: {error}") from None
    lines = np.arange(1, table.num_rows + 1)
    if options.skip_lines:
        kept = ~np.isin(lines, list(options.skip_lines))
        table, lines = table.filter(kept), lines[kept]
    columns = []
    for name, chunks in zip(table.column_names, table.columns, strict=True):
        values = chunks.combine_chunks()
        if pa.types.is_dictionary(values.type):
            values = values.dictionary_decode()
        if pa.types.is_decimal(values.type):
            values = values.cast(pa.string()).cast(pa.float64())
        is_text = values.type in (pa.string(), pa.large_string(), pa.string_view(), pa.null())
        if is_text:
            values = values.cast(pa.large_string()).fill_null("")
        name = "Unnamed: 0" if re.fullmatch(r"__index_level_\d+__", name) else tidy(name)
        columns.append(Column(name, values, typed=not is_text))
    return Cells(source, columns, lines, unit="row", notes=notes)
