"""How one kind of model reads, scales and reduces rows.

A reader is a frozen copy of the options that bear on the data, and nothing else. It can therefore
go to workers without the estimator, and two candidates of a search whose readers have equal options
share their statistics.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from stratgm._typing import Array
from stratgm.data._census import Census
from stratgm.data._footprint import Footprint
from stratgm.data._inputs import (
    Table,
    as_frame,
    by_columns,
    column_names,
    holds_matrices,
    read_table,
)
from stratgm.data._levels import Levels, without_levels
from stratgm.data._missing import complete_rows, placed_rows
from stratgm.data._recordings import (
    check_recordings,
    into_recordings,
    recording_starts,
    without_holes,
)
from stratgm.data._rows import OR_DROP, Rows, assign_rows, check_finite, check_lengths
from stratgm.data._scaling import Moments, Scaling, choose_scaling
from stratgm.data._targets import class_codes, counted, required
from stratgm.data._trials import read_trials, transposed, warn_if_transposed
from stratgm.graphs import Graph, complete
from stratgm.kernels._groups import grouped_scatter

if TYPE_CHECKING:
    from stratgm.data._summary import Summary

reader_class = dataclass(frozen=True, kw_only=True, eq=False)
"""Each field of a reader has the name of an option of its estimator."""


@dataclass
class Schema:
    """What rows are read against: the graph and the columns."""

    graph: Graph
    n_variables: int
    names: list[Any] | None  # of the variables, if they came from a data frame
    all_names: list[Any] | None  # of all columns of that frame
    width: int
    named_columns: dict[str, Any]  # the per-row arguments that were given as column names
    classes: Array | None = None  # the sorted labels of a categorical target
    categories: dict[Any, list[Any]] | None = None  # the words of ordinal variables, in order

    @property
    def variables(self) -> list[Any]:
        return list(range(self.n_variables)) if self.names is None else self.names


@dataclass(frozen=True, kw_only=True, eq=False)
class Reader(ABC):
    """A vertex type's reader defines `statistics`, and overrides what else it needs."""

    by: Any
    standardize: bool
    missing: str

    is_series: ClassVar[bool] = False
    allows_complex: ClassVar[bool] = False
    # Whether the model takes missing="model", under which `rows` lets NaN through.
    models_missing: ClassVar[bool] = False
    # Statistics that only the loss is built from, which a fit frees before it solves.
    only_for_the_loss: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def option_names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    @classmethod
    def of(cls, options: object) -> Self:
        return cls(**{name: getattr(options, name) for name in cls.option_names()})

    @abstractmethod
    def statistics(self, rows: Rows, n_vertices: int) -> dict[str, Any]:
        """Reduce scaled rows to arrays by vertex, "counts" among them.

        The arrays of separate rows, or of separate recordings, must add up.
        """

    @property
    def lead_in(self) -> int:
        """How many rows at the start of a recording are not predicted. It must have more."""
        return 0

    @property
    def has_classes(self) -> bool:
        """Whether y holds labels, whose distinct values go to `classes`."""
        return False

    def classes(self, labels: Any) -> Array:
        """``schema.classes``, from the labels or their distinct values."""
        raise NotImplementedError

    def variables(self, schema: Schema) -> list[Any]:
        """The columns that are modelled."""
        return schema.variables

    def table(self, X: Any, per_row: dict[str, Any], wanted: list[Any] | None = None) -> Table:
        """X as numbers. ``wanted`` names the variables, once they are known."""
        table = read_table(X, self.by, per_row, wanted, self.allows_complex)
        check_lengths(table)
        return complete_rows(table) if self.missing == "drop" else table

    def rows(self, table: Table, schema: Schema) -> Rows:
        """The table's rows at their vertices, with their values checked."""
        rows = assign_rows(table, schema.graph)
        self.check_values(rows, table.names)
        return rows

    def check_values(self, rows: Rows, names: list[Any] | None) -> None:
        options = OR_DROP + (
            ", or missing='model' to fit what was observed"
            if self.models_missing
            else " (missing='model' is for the covariance and SEM)"
        )
        check_finite(rows, names, allow_nan=self.missing != "error", options=options)

    def check_recordings(self, rows: Rows, lags: int) -> None:  # noqa: B027
        """Refuse a time series that is too short for so many lags."""

    def census(self, rows: Rows) -> Census:
        return Census(len(rows), rows.n_dropped)

    def moments(self, rows: Rows, n_vertices: int) -> Moments:
        """Of one batch of unscaled rows."""
        return Moments.of(rows, n_vertices)

    def profile(self, rows: Rows) -> Any:
        """What `scaling` needs from one batch of unscaled rows, besides their moments."""
        return None

    def scaling(self, moments: Moments, profiles: list[Any], schema: Schema) -> Scaling:
        """By default the columns are standardised, and not centred."""
        return choose_scaling(moments, schema.graph, "none", self.standardize, schema.variables)

    def check_training(self, table: Table) -> None:
        """Refuse a table in memory that could be scored, but not fitted to."""
        check_some_left(len(table.X), table.n_dropped)

    def finish(self, summary: Summary) -> Summary:
        """A reader that keeps its rows may choose their scaling once it has them all."""
        return summary

    def read_training(
        self, X: Any, per_row: dict[str, Any], footprint: Footprint
    ) -> tuple[Rows, Schema]:
        """The rows of a table in memory, and the schema that they define."""
        if self.by is not None and per_row.get("strata") is not None:
            raise ValueError("the labels are given twice: use either by= or strata=")
        table = self.table(X, per_row)
        self.check_training(table)
        labels = list(X) if isinstance(X, Mapping) else table.per_row.get("strata")
        n_rows, n_variables = table.X.shape
        graph = footprint.choose_graph(labels, n_variables, n_rows)
        schema = Schema(graph, n_variables, table.names, table.all_names, table.width, table.named)
        schema.categories = table.categories or None
        rows = self.rows(table, schema)
        check_some_left(len(rows), rows.n_dropped)
        if rows.weight is not None and not rows.weight.any():
            raise ValueError("sample_weight is zero for every row; at least one must be non-zero")
        if self.has_classes:
            schema.classes = self.classes(counted(required(rows.y), rows))
            footprint.check_classes(graph, n_variables, len(schema.classes), n_rows)
            rows = replace(rows, y=class_codes(required(rows.y), schema.classes))
        return rows, schema

    def read(self, X: Any, per_row: dict[str, Any], schema: Schema, model: str) -> Rows:
        """New rows, with the variables of a known schema. ``model`` is a name for messages."""
        table = self.table(X, with_named_columns(per_row, schema, column_names(X)), schema.names)
        if table.X.shape[1] != schema.n_variables:
            expected = schema.n_variables + table.width - table.X.shape[1]
            raise ValueError(
                f"X has {table.width} features, but {model} "
                f"is expecting {expected} features as input"
            )
        return self.rows(table, schema)


def check_some_left(n_rows: int, n_dropped: int) -> None:
    if n_dropped and not n_rows:
        raise ValueError(
            f"each of the {n_dropped:,} rows lacks a value, so missing='drop' leaves none; "
            "remove the columns with the most gaps"
        )


def with_named_columns(
    per_row: dict[str, Any], schema: Schema, columns: list[Any]
) -> dict[str, Any]:
    """An argument that was a column's name in the fit, and is now left out, is that column."""
    return per_row | {
        key: name
        for key, name in schema.named_columns.items()
        if key in per_row and per_row[key] is None and set(by_columns(name)) <= set(columns)
    }


@reader_class
class CentringReader(Reader):
    """For a model of the spread around a mean."""

    center: str

    def scaling(self, moments: Moments, profiles: list[Any], schema: Schema) -> Scaling:
        if self.center == "series" and not self.is_series:
            raise ValueError(
                "center='series' is for models of time series; subtract each subject's mean "
                "first, or use center='stratum'"
            )
        graph, names = schema.graph, schema.variables
        return choose_scaling(moments, graph, self.center, self.standardize, names)


@reader_class
class ScatterReader(CentringReader):
    """Its statistics are "counts" and "scatter", the packed sum of ``x x'`` at each vertex."""

    def statistics(self, rows: Rows, n_vertices: int) -> dict[str, Any]:
        scatter = grouped_scatter(rows.X, rows.vertex, n_vertices, rows.weight)
        return {"counts": rows.counts(n_vertices), "scatter": scatter}


@reader_class
class SeriesReader(CentringReader):
    """For rows in time order, in separate recordings."""

    max_gap: Any
    layout: str | None

    is_series = True

    def table(self, X: Any, per_row: dict[str, Any], wanted: list[Any] | None = None) -> Table:
        X = transposed(X) if self.layout == "variable_by_time" else X
        if holds_matrices(X):
            table = read_trials(X, self.by, per_row, wanted)
        else:
            table = read_table(X, self.by, per_row, wanted, False, dated=True)
        check_lengths(table)
        return placed_rows(table) if self.missing == "drop" else table

    def rows(self, table: Table, schema: Schema) -> Rows:
        rows = self.centred(self._in_recordings(table, schema.graph))
        self.check_recordings(rows, self.lead_in)
        return rows

    def check_recordings(self, rows: Rows, lags: int) -> None:
        """Refuse one that is too short, unless the options cut recordings into pieces."""
        if self.missing != "drop" and self.max_gap is None:
            check_recordings(rows, lags)

    def centred(self, rows: Rows) -> Rows:
        """The complete rows, less their recording's mean if ``center`` says so."""
        rows = without_holes(rows) if self.missing == "drop" else rows
        return without_levels(rows) if self.center == "series" else rows

    def census(self, rows: Rows) -> Census:
        lengths = np.diff(recording_starts(rows))
        n_short = int(np.count_nonzero((lengths > 0) & (lengths <= self.lead_in)))
        census = replace(super().census(rows), n_short=n_short)
        if rows.spacing is None:  # a fold, which would only repeat the warnings of the whole
            return census
        levels = Levels() if self.center == "series" else Levels.of(rows)
        return replace(census, spacing=rows.spacing, levels=levels)

    def read_training(
        self, X: Any, per_row: dict[str, Any], footprint: Footprint
    ) -> tuple[Rows, Schema]:
        rows, schema = super().read_training(X, per_row, footprint)
        assert rows.origin is not None
        if self.layout is None:
            longest = int(np.bincount(rows.origin).max())
            warn_if_transposed(longest, schema.n_variables, schema.names is not None)
        return rows, schema

    def check_training(self, table: Table) -> None:
        super().check_training(table)
        has_times = "time" in table.per_row or table.dates is not None
        if not has_times and self.max_gap is not None and self.max_gap != np.inf:
            raise ValueError("max_gap needs the rows' times: pass time=, or give X a date index")

    def read_recording(self, X: Any, time: Any, schema: Schema) -> Rows:
        """One recording of any length, as it is given. Its rows are at vertex 0."""
        if isinstance(X, dict) or holds_matrices(X):
            raise ValueError("X must be one recording, as a 2-D array or a data frame")
        X = transposed(X) if self.layout == "variable_by_time" else X
        frame, by = as_frame(X), None
        if frame is None:
            by = self.by if np.shape(X)[1:] == (schema.width,) and schema.names is None else None
        elif time is None and schema.named_columns.get("time") in frame.columns:
            time = schema.named_columns["time"]
        table = read_table(X, by, {"time": time}, schema.names, False, dated=True)
        if table.X.shape[1] != schema.n_variables:
            raise ValueError(
                f"X has {table.X.shape[1]} columns, but the model has {schema.n_variables}"
            )
        table.per_row.pop("strata", None)
        check_lengths(table)
        return self._in_recordings(table, complete(["X"]))

    def _in_recordings(self, table: Table, graph: Graph) -> Rows:
        rows = into_recordings(table, graph, self.max_gap)
        self.check_values(rows, table.names)
        return rows
