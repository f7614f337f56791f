"""Reading and writing tables as people save them. Private: the command line is its user.

Reading has two steps. `open_table` finds the header and keeps the cells as they were written.
`TableFile.select` gives types to the columns that are used, so that an unused column can never
stop a run.
"""

from stratgm.tables._cells import ReadOptions
from stratgm.tables._edge_list import read_edge_list
from stratgm.tables._layout import is_value
from stratgm.tables._read import TableFile, TypedTable, open_table
from stratgm.tables._write import check_table_suffix, write_table

__all__ = [
    "ReadOptions",
    "TableFile",
    "TypedTable",
    "check_table_suffix",
    "is_value",
    "open_table",
    "read_edge_list",
    "write_table",
]
