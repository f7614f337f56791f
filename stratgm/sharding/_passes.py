"""The passes over the rows, arranged so that sums arise only where their vertices are.

The table is read once, and each row goes to the piece with its vertex, which makes both passes over
its own rows. A recording may cross pieces, so it goes whole to any of them, and its sums follow.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data import _batch_tasks as tasks
from stratgm.data._batch_tasks import ScanPlan
from stratgm.data._census import Census
from stratgm.data._rows import Rows
from stratgm.data._scaling import Moments, Scaling
from stratgm.distributed._sources import BATCH_VALUES
from stratgm.sharding._mail import Mail, Message
from stratgm.storage._shards import Shards

Notes = tuple[list[Any], list[Census]]
"""The reader's profiles and censuses of some batches."""


class Passes:
    """One piece's part. Every piece must finish a method before any begins the next.

    ``means`` will have each vertex's centre by the time of the statistics.
    """

    def __init__(self, plan: ScanPlan, means: Shards, number: int, work: Path) -> None:
        self.plan, self.means, self.cutting, self.number = plan, means, means.cutting, number
        self.span = slice(0, self.cutting.size(number))
        self.rows, self.sums = (Mail(work / name, len(self.cutting)) for name in ("rows", "sums"))

    def route(self, parts: list[Any]) -> Notes:
        notes: Notes = [], []

        def messages() -> Iterator[tuple[int, Message]]:
            for rows in (rows for part in parts for rows in self.plan.rows((_at_hand(part),))):
                self._note(rows, notes)
                pieces, within = self.cutting.locate(rows.vertex)
                arrays = {"X": rows.X, "vertex": within, "y": rows.y, "weight": rows.weight}
                yield from _split(pieces, {k: a for k, a in arrays.items() if a is not None})

        self.rows.send(self.number, messages())
        return notes

    def _note(self, rows: Rows, notes: Notes) -> None:
        notes[1].append(self.plan.reader.census(rows))
        if len(rows) and (rows.weight is None or rows.weight.any()):
            notes[0].append(self.plan.reader.profile(rows))

    def _own_rows(self) -> Iterator[Rows]:
        """In batches of the usual size, however small the messages were."""
        held: list[Message] = []
        size = 0
        for message in self.rows.receive(self.number):
            held.append(message)
            size += message["X"].size
            if size >= BATCH_VALUES / 2:
                yield _joined(held)
                held, size = [], 0
        if held:
            yield _joined(held)

    def send_moments(self) -> Notes:
        return [], []

    def moments(self) -> Moments:
        compact = map(tasks.compact, self._own_rows())
        return self._merged(
            (own, self.plan.reader.moments(rows, len(own))) for own, rows in compact
        )

    def _merged(self, partials: Iterator[tuple[Array, Moments]]) -> Moments:
        return tasks.merged(partials, self.span) or self.plan.reader.moments(
            self._no_rows(), self.span.stop
        )

    def _no_rows(self) -> Rows:
        return Rows(np.empty((0, self.plan.schema.n_variables)), np.empty(0, np.int64))

    def send_statistics(self, scaling: Scaling) -> None:
        return

    def statistics(self, scaling: Scaling) -> dict[str, Any]:
        """Empty if the piece has no rows."""
        scaling = replace(scaling, means=self.means.shard("means", self.number))
        compact = (tasks.compact(scaling.apply(rows)) for rows in self._own_rows())
        partials = ((own, self.plan.reader.statistics(rows, len(own))) for own, rows in compact)
        return tasks.summed(partials, self.span)[1]


class SeriesPasses(Passes):
    def route(self, parts: list[Any]) -> Notes:
        import pyarrow as pa

        def messages() -> Iterator[tuple[int, Message]]:
            for part in parts:
                for group, table in enumerate(tasks.split_by_recording(self.plan, _at_hand(part))):
                    if len(table):
                        with pa.ipc.new_stream(
                            sink := pa.BufferOutputStream(), table.schema
                        ) as out:
                            out.write_table(table)
                        yield group, {"table": np.frombuffer(sink.getvalue(), np.uint8)}

        self.rows.send(self.number, messages())
        return [], []

    def _recordings(self) -> Iterator[Rows]:
        import pyarrow as pa

        for group in range(self.number, self.plan.n_groups, len(self.cutting)):
            streams = (pa.py_buffer(message["table"]) for message in self.rows.receive(group))
            yield from self.plan.rows(tuple(pa.ipc.open_stream(s).read_all() for s in streams))

    def _to_owners(self, vertices: Array, arrays: Message) -> Iterator[tuple[int, Message]]:
        pieces, within = self.cutting.locate(vertices)
        return _split(pieces, arrays | {"vertex": within})

    def send_moments(self) -> Notes:
        notes: Notes = [], []

        def messages() -> Iterator[tuple[int, Message]]:
            for batch in self._recordings():
                self._note(batch, notes)
                if len(batch):
                    vertices, rows = tasks.compact(batch)
                    moments = self.plan.reader.moments(rows, len(vertices))
                    arrays = {"counts": moments.counts, "means": moments.means}
                    arrays |= {} if moments.varies is None else {"varies": moments.varies}
                    for index, (piece, own) in enumerate(self._to_owners(vertices, arrays)):
                        yield piece, own | {"squares": moments.squares * (index == 0)}

        self.sums.send(self.number, messages())
        return notes

    def moments(self) -> Moments:
        received = self.sums.receive(self.number)
        return self._merged((message.pop("vertex"), Moments(**message)) for message in received)

    def send_statistics(self, scaling: Scaling) -> None:
        def messages() -> Iterator[tuple[int, Message]]:
            for vertices, rows in map(tasks.compact, filter(len, self._recordings())):
                rows = replace(scaling, means=self.means.take("means", vertices)).apply(rows)
                sums = self.plan.reader.statistics(rows, len(vertices))
                yield from self._to_owners(vertices, sums)

        self.sums.send(self.number, messages())

    def statistics(self, scaling: Scaling) -> dict[str, Any]:
        received = self.sums.receive(self.number)
        return tasks.summed(((own.pop("vertex"), own) for own in received), self.span)[1]


def _at_hand(part: Any) -> Any:
    """A block of a Ray Dataset comes as its reference."""
    if hasattr(part, "batches") or hasattr(part, "column_names"):
        return part
    import ray

    return ray.get(part)


def _split(pieces: Array, arrays: Message) -> Iterator[tuple[int, Message]]:
    order = np.argsort(pieces.astype(np.min_scalar_type(pieces.max(initial=0))), kind="stable")
    sizes = np.bincount(pieces)
    for piece, index in enumerate(np.split(order, np.cumsum(sizes)[:-1])):
        if len(index):
            yield piece, {name: array.take(index, axis=0) for name, array in arrays.items()}


def _joined(messages: list[Message]) -> Rows:
    arrays: Any = {name: np.concatenate([m[name] for m in messages]) for name in messages[0]}
    return Rows(**arrays)
