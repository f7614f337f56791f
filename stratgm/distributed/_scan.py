"""Passes over the parts of a source. Here they run in this process, one batch at a time.

Every function is called as ``function(shared, *group)``, where a group is a list of parts or of
the handles of earlier results.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stratgm.distributed._division import balanced_ranges
from stratgm.distributed._sources import Source

Groups = list[list[Any]]
Function = Callable[..., Any]


class Scanner(ExitStack):
    width = 1  # how many functions run at once

    def groups(self, source: Source, count: int) -> Groups:
        """The parts, for a pass in which ``count`` groups would each give a modest result."""
        return [source.parts]

    def n_reducers(self, n_groups: int) -> int:
        return 1

    def map(self, function: Function, shared: Any, groups: Groups) -> list[Any]:
        return [function(shared, *group) for group in groups]

    def scatter(self, function: Function, shared: Any, groups: Groups, count: int) -> Groups:
        """The function returns ``count`` results. The i-th new group has the i-th of each call."""
        return [list(own) for own in zip(*self.map(function, shared, groups), strict=True)]

    def gather(self, function: Function, shared: Any, groups: Groups) -> list[tuple[Any, Any]]:
        """The function returns a pair. Its second half stays where it is, behind a handle."""
        return self.map(function, shared, groups)

    def rows(self, ranges: list[slice], handles: list[Any]) -> Any:
        """The rows of all vertices, from the handles of those of each range."""
        (whole,) = handles
        return whole

    def shuffle(self, function: Function, shared: Any, source: Source, count: int) -> Groups:
        """`scatter` for a function that returns Arrow tables, which need not fit in memory."""
        import pyarrow as pa

        folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="stratgm")))
        groups: Groups = [[] for _ in range(count)]
        for parts in balanced_ranges(source.n_rows, count):
            for index, table in enumerate(function(shared, *source.parts[parts])):
                if count == 1:
                    groups[index].append(table)
                elif len(table):
                    with (folder / str(index)).open("ab") as file:
                        groups[index].append(_Spilled(folder / str(index), file.tell()))
                        with pa.ipc.new_stream(file, table.schema) as stream:
                            stream.write_table(table)
        return groups


@dataclass
class _Spilled:
    path: Path
    offset: int

    def batches(self, columns: list[str]) -> Iterator[tuple[str, Any]]:
        import pyarrow as pa

        with self.path.open("rb") as file:
            file.seek(self.offset)
            yield "X", pa.ipc.open_stream(file).read_all()
