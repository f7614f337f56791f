"""Reading and writing tables as people save them. Private: the command line is its user.

Reading has two steps. `open_table` finds the header and keeps the cells as they were written.
`TableFile.select` gives types to the columns that are used, so that an unused column can never
stop a run.
"""

from stratgm.tables._cells import Place, ReadOptions, fold
from stratgm.tables._edge_list import read_edge_list
from stratgm.tables._layout import is_value, names_times
from stratgm.tables._read import TableFile, TypedTable, open_batch, open_table
from stratgm.tables._stored import in_number_order, parquet_files
from stratgm.tables._types import twin_labels
from stratgm.tables._write import check_table_suffix, write_table, write_tables

__all__ = [
    "Place",
    "ReadOptions",
    "TableFile",
    "TypedTable",
    "check_table_suffix",
    "fold",
    "in_number_order",
    "is_value",
    "names_times",
    "open_batch",
    "open_table",
    "parquet_files",
    "read_edge_list",
    "twin_labels",
    "write_table",
    "write_tables",
]
