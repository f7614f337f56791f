"""Parquet tables that are read in batches, because they are too large to load.

What a fit decides from its table, such as the graph, the bins and the indicators, it decides from a
sample: random rows, and a row for each label and each extreme. The workers then read every batch by
those decisions, with the code that reads a small file, and the library reduces it.
"""

from __future__ import annotations

import os
import zlib
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.base import BaseEstimator

from stratgm.cli._console import UsageError
from stratgm.cli._data import ColumnTypes
from stratgm.cli._derived import with_indicators, with_items
from stratgm.cli._files import read_options
from stratgm.cli._roles import Roles
from stratgm.data._streaming import map_parts
from stratgm.distributed._backend import Backend
from stratgm.distributed._sources import Source, open_source
from stratgm.tables import ReadOptions, TableFile, open_batch, parquet_files

LARGE_CELLS = 2**24  # from which on a table is streamed unless the flags say otherwise
SAMPLE_ROWS, SAMPLE_CELLS = 200_000, 2**23
MOST_LABELS, MOST_WORDS = 100_000, 200  # of one column, for each of which the sample has a row
STAMPED_BYTES = 2**16
_LINE, _DRAWN, _WHOLE = "\0line", "\0drawn", "\0whole"  # beside the columns of a sample


def open_large(paths: Sequence[str], args: Namespace, obstacle: str | None) -> LargeTable | None:
    """The table, if it is to be streamed. ``obstacle`` names what needs all rows in memory."""
    for flag in ("skip_lines", "transpose", "pivot"):
        obstacle = obstacle or (f"--{flag.replace('_', '-')}" if vars(args)[flag] else None)
    if args.stream and obstacle:
        raise UsageError(f"--stream cannot go with {obstacle}, which needs the table in memory")
    if args.stream is False or obstacle:
        return None
    files = [
        str(f) for path in paths for f in (parquet_files(path) if os.path.isdir(path) else [path])
    ]
    if not files or not all(map(_is_parquet, files)):
        if args.stream:
            raise UsageError("--stream is for Parquet files, and folders of them")
        return None
    try:
        source = open_source(list(map(os.path.abspath, files)))
    except ValueError:
        if args.stream:
            raise
        return None  # the reader of small files says what is wrong, or copes with it
    if not args.stream and source.n_rows.sum() * len(source.columns) < LARGE_CELLS:
        return None
    name = paths[0] if len(paths) == 1 else f"the {len(paths):,} files"
    return LargeTable(source, name, read_options(args))


def fit_needs_all_rows(args: Namespace, estimator: BaseEstimator) -> str | None:
    """What keeps the table from being read in batches."""
    kind, flags = args.kind, vars(args)
    is_labelled = flags.get("series") or flags.get("one_series")
    has_strata = args.by or args.graph is not None
    # Spells of a stratum are found by the times of all rows.
    has_spells = len(args.files) > 1 or (has_strata and not args.stream)
    obstacles = {
        "a forecaster": kind.is_forecaster,
        "a time series without --time": kind.is_series and not flags.get("time"),
        "a time series without --series": kind.is_series and not is_labelled and has_spells,
        "--discover": flags.get("discover"),
        "--returns": flags.get("returns") not in (None, "none"),
        "--sample-size": flags.get("sample_size") is not None,
        "--validation": flags.get("validation") is not None,
        "--split forward for independent rows": flags.get("split") == "forward"
        and not (kind.is_series or args.stream),
        "several targets": "," in ",".join(flags.get("target") or ()),
        "--drop-missing beside --missing model": args.drop_missing and kind.takes_gaps(estimator),
    }
    return next((name for name, applies in obstacles.items() if applies), None)


def _is_parquet(path: str) -> bool:
    if not os.path.isfile(path):  # reading a pipe would use it up
        return False
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


class UnseenFile(OSError):
    """A worker finds no file under an input's path, or another than the command opened."""


def _stamp(path: str) -> tuple[int, int]:
    """The size, and a checksum of the end, where Parquet describes its contents."""
    with open(path, "rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - STAMPED_BYTES))
        return size, zlib.crc32(file.read())


@dataclass(frozen=True)
class _StampedPart:
    part: Any
    stamp: tuple[int, int]

    def batches(self, columns: list[str]) -> Iterator[tuple[str, pa.Table]]:
        path = self.part.fragment.path
        try:
            fault = None if _stamp(path) == self.stamp else "differs from the file that was opened"
        except OSError as error:
            fault = f"cannot be opened ({error.strerror})"
        if fault:
            raise UnseenFile(f"{path} {fault}")
        yield from self.part.batches(columns)


@dataclass(frozen=True)
class _Opener:
    """How a worker opens a batch."""

    name: str
    stored: dict[str, str]  # the name in the files of each column that is read
    indexes: list[str]
    options: ReadOptions

    def tables(self, part: Any, offset: int) -> Iterator[tuple[pa.Table, np.ndarray]]:
        """Each batch with its lines, which count on from file to file."""
        for _, table in part.batches(list(self.stored.values())):
            if len(table):
                yield table.rename_columns(list(self.stored)), offset + 1 + np.arange(len(table))
            offset += len(table)

    def open(self, table: pa.Table, lines: np.ndarray, is_batch: bool = True) -> TableFile:
        return open_batch(table, self.name, lines, self.indexes, self.options, is_batch)


class LargeTable:
    """``head`` holds the first rows, from which the columns are known."""

    def __init__(self, source: Source, name: str, options: ReadOptions) -> None:
        self.name, self.n_rows = name, int(source.n_rows.sum())
        stamps = {path: _stamp(path) for path in {part.fragment.path for part in source.parts}}
        self._parts = [_StampedPart(part, stamps[part.fragment.path]) for part in source.parts]
        self._sizes, self._offsets = source.n_rows, np.cumsum(source.n_rows) - source.n_rows
        first = next(table for _, table in source.parts[0].batches(source.columns))[:1000]
        indexes = [column for column in source.columns if column not in source.variables]
        self.head = open_batch(first, name, 1 + np.arange(len(first)), indexes, options, False)
        self._opener = _Opener(name, self.head.stored_names, self.head.indexes, options)

    def _reading(self, columns: Sequence[str]) -> _Opener:
        names = dict.fromkeys(map(self.head.resolve, columns)) or self.head.columns[:1]
        return replace(self._opener, stored={name: self._opener.stored[name] for name in names})

    def batches(self, columns: Sequence[str]) -> Iterator[TableFile]:
        opener = self._reading(columns)
        for part, offset in zip(self._parts, self._offsets.tolist(), strict=True):
            yield from (opener.open(*batch) for batch in opener.tables(part, offset))

    def sample(
        self, roles: Roles, labels: list[str], binned: list[str], backend: Backend, n_jobs: Any
    ) -> TableFile:
        """Some rows of the columns with a role, among them each of the graph's ``labels``."""
        opener = self._reading([*roles.variables, *roles.others, *labels, *binned])
        size = min(SAMPLE_ROWS, max(SAMPLE_CELLS // len(opener.stored), 1000))
        spelled = (list(map(self.head.resolve, names)) for names in (labels, binned))
        sampler = _Sampler(opener, size / self.n_rows, *spelled)
        parts = list(zip(self._parts, self._offsets.tolist(), strict=True))
        source = Source(parts, self._sizes, None, [])
        found = map_parts(_sample_of, sampler, source, len(opener.stored), backend, n_jobs)
        table = sampler.thinned(found).sort_by(_LINE)
        name = self.name if len(table) == self.n_rows else f"a sample of {self.name}"
        rows = table.select(list(opener.stored))
        return replace(opener, name=name).open(rows, table[_LINE].to_numpy(), is_batch=False)

    def for_library(
        self, roles: Roles, types: ColumnTypes, has_items: bool, is_series: bool
    ) -> tuple[Source, list[str], dict[str, Any]]:
        """What the estimator fits to, the columns of its labels, and its other arguments."""
        opener = self._reading([*types.columns, *roles.series])
        reading = _Preparation(opener, roles, types, has_items, is_series)
        parts = [
            _PreparedPart(reading, part, offset)
            for part, offset in zip(self._parts, self._offsets.tolist(), strict=True)
        ]
        arguments: dict[str, Any] = {key: names[0] for key, names in reading.arguments.items()}
        if "series" in arguments:
            arguments["series"] = reading.arguments["series"]
        others = (name for names in reading.arguments.values() for name in names)
        schema = pa.schema((name, pa.null()) for name in [*roles.variables, *reading.by, *others])
        return Source(parts, self._sizes, schema, []), reading.by, arguments


@dataclass(frozen=True)
class _Sampler:
    opener: _Opener
    share: float
    labels: list[str]
    binned: list[str]

    def marked(self, table: pa.Table, lines: np.ndarray) -> pa.Table:
        is_drawn = np.random.default_rng(lines[0]).random(len(lines)) < self.share
        is_whole, file = np.ones(len(lines), bool), self.opener.open(table, lines)
        if file.options.missing_code or any(map(_has_gaps, table.columns)):
            others = [name for name in table.column_names if name not in self.labels]
            with suppress(ValueError):  # it comes up again once the columns have their types
                kept = file.select([], labels=self.labels, measures=others, drop_missing=True)
                is_whole = np.isin(lines, kept.lines)
        for name, values in ((_LINE, lines), (_DRAWN, is_drawn), (_WHOLE, is_whole)):
            table = table.append_column(name, pa.array(values))
        return table

    def thinned(self, tables: list[pa.Table]) -> pa.Table:
        """The drawn rows, and one for each label, word and extreme: a whole one if there is any."""
        table = pa.concat_tables(tables)
        is_kept = table[_DRAWN].to_numpy().copy()
        order = np.argsort(~table[_WHOLE].to_numpy(), kind="stable")
        n_whole = int(table[_WHOLE].to_numpy().sum())
        for name in self.opener.stored:
            kind = table[name].type
            is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
            if name in self.labels or name in self.binned or is_text:
                column = table[name].take(order).to_pandas(types_mapper=pd.ArrowDtype)
                if name in self.labels or is_text:
                    most = MOST_LABELS if name in self.labels else MOST_WORDS
                    is_kept[order[np.flatnonzero(~column.duplicated())[:most]]] = True
                if not is_text and len(known := column[:n_whole].dropna()):
                    is_kept[order[[known.idxmin(), known.idxmax()]]] = True
        return table.filter(is_kept)


def _has_gaps(column: pa.ChunkedArray) -> bool:
    return bool(column.is_null(nan_is_null=True).to_numpy().any())


def _sample_of(sampler: _Sampler, *parts: tuple[Any, int]) -> pa.Table:
    kept: list[pa.Table] = []
    for part in parts:
        for batch in sampler.opener.tables(*part):
            kept.append(sampler.thinned([sampler.marked(*batch)]))
            if sum(map(len, kept[1:])) > max(len(kept[0]), SAMPLE_ROWS):
                kept = [sampler.thinned(kept)]
    return sampler.thinned(kept)


@dataclass(frozen=True)
class _Preparation:
    """From a batch of the file to the columns that the library reads.

    A row that lacks a value stays, as nulls, so the library counts it and no lag crosses it.
    """

    opener: _Opener
    roles: Roles
    types: ColumnTypes
    has_items: bool
    is_series: bool

    @property
    def by(self) -> list[str]:
        factors = self.roles.recipe.factors if self.roles.recipe else ()
        return [f"{factor.name} (vertex)" for factor in factors]

    @property
    def arguments(self) -> dict[str, list[str]]:
        """A column may be a variable too, so its other roles go by other names."""
        roles = self.roles
        series = ["all"] if roles.one_series else roles.series
        named: dict[str, list[Any]] = {"y": roles.targets, "series": series}
        named |= {"sample_weight": [roles.weight], "time": [roles.time]}
        return {
            key: [f"{name} ({key})" for name in names] for key, names in named.items() if any(names)
        }

    def __call__(self, batch: pa.Table, lines: np.ndarray) -> pa.Table:
        file, roles = self.opener.open(batch, lines), self.roles
        values = labels = self.types.select(file)
        if self.is_series and values.n_dropped:  # the row still has its place in a recording
            labels = self.types.without(roles.columns).select(file)
        if self.has_items:
            values = with_items(values, self.types.measures)
        values, columns = with_indicators(values, roles), {}

        def add(name: str, column: Any, kept: np.ndarray) -> None:
            at = np.full(len(lines), -1)
            at[kept - lines[0]] = np.arange(len(kept))
            array = pa.array(column, from_pandas=True) if len(kept) else pa.nulls(0)
            columns[name] = (
                array if len(kept) == len(lines) else array.take(pa.array(at, mask=at < 0))
            )

        for name in roles.variables:
            is_label = name in (*self.types.labels, *self.types.texts)
            add(name, values.frame[name].astype(object if is_label else float), values.lines)
        if roles.recipe:
            strata = roles.recipe.apply(labels) if len(labels.lines) else None
            for name, factor in zip(self.by, roles.recipe.factors, strict=True):
                add(name, None if strata is None else strata[factor.name], labels.lines)
        for key, names in self.arguments.items():
            table = labels if key == "time" else values
            for name in names:
                own = name.removesuffix(f" ({key})")
                if key != "series":
                    add(name, table.frame[own], table.lines)
                else:  # as it is stored, so that it has one type in all batches
                    is_one = roles.one_series
                    columns[name] = pa.repeat(0, len(lines)) if is_one else batch[file.resolve(own)]
        return pa.table(columns)


@dataclass(frozen=True)
class _PreparedPart:
    preparation: _Preparation
    part: Any
    offset: int

    def batches(self, columns: list[str]) -> Iterator[tuple[str, pa.Table]]:
        opener = self.preparation.opener
        for batch, lines in opener.tables(self.part, self.offset):
            place = f"{opener.name}, where row 0 is line {lines[0]}"
            yield place, self.preparation(batch, lines).select(columns)
