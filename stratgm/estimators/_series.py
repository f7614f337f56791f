"""Models of time series: recordings, and sums over lags that never cross between them."""

from abc import abstractmethod
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from stratgm._typing import Array
from stratgm.estimators._base import Schema, estimator_class
from stratgm.estimators._inputs import Table, as_frame, read_table
from stratgm.estimators._network import NetworkEstimator
from stratgm.estimators._rows import Rows, assign_rows, check_finite, check_lengths
from stratgm.graphs import complete
from stratgm.kernels._groups import WORK_PER_CALL, grouped_products, groups
from stratgm.kernels._triangles import triangles

CHUNK = 2**22  # numbers in the lagged rows that are held at once
SUMMED_CHUNK = 2**16  # the same while a fit sums their products


@estimator_class
class SeriesEstimator(NetworkEstimator):
    """A network model whose rows are in time order, in separate recordings."""

    _: KW_ONLY
    center: str = "auto"

    _is_series = True

    @abstractmethod
    def _lead_in(self) -> int:
        """How many rows at the start of a recording are not predicted. It must have more."""

    def fit(
        self, X: Any, y: Any = None, *, strata: Any = None, series: Any = None, time: Any = None
    ) -> Self:
        """Fit one model per vertex.

        Parameters
        ----------
        X : array or data frame of shape (N, n), or a dict by label of one or a list of them
            Rows in time order. Each item of a list is a separate recording.
        y : ignored
        strata : array of N labels, or of shape (N, factors) for a product graph
        series : array of N labels, or a column's name, optional
            Each unbroken run of one label is a recording, and lags never cross between
            recordings. By default the labels are those of the strata.
        time : array of N numbers or dates, or a column's name, optional
            All rows of one label are then a recording, in this order. The rows are taken to be
            evenly spaced.
        """
        return self._fit(X, strata=strata, series=series, time=time)

    def score(
        self, X: Any, y: Any = None, *, strata: Any = None, series: Any = None, time: Any = None
    ) -> float:
        """The mean of `score_samples` over the rows that have a value."""
        return self._score(X, strata=strata, series=series, time=time)

    def score_samples(
        self, X: Any, *, strata: Any = None, series: Any = None, time: Any = None
    ) -> Array:
        """The log-likelihood of each row, in the data's own units and order, shape (N,).

        It is NaN for the first rows of a recording if the model conditions on them.
        """
        rows = self._read(X, strata=strata, series=series, time=time)
        values = self._log_likelihood(rows)
        return values if rows.position is None else values[np.argsort(rows.position)]

    def log_likelihoods(self, X: Any, *, time: Any = None) -> Array:
        """The total log-likelihood of one new recording under each vertex, shape (K,).

        The greatest belongs to the vertex that the recording most likely comes from.
        """
        rows = self._read_recording(X, time)
        check_recordings(rows, self._lead_in())
        under = (replace(rows, vertex=np.full(len(rows), k)) for k in range(len(self.graph_)))
        return np.array([np.nansum(self._log_likelihood(labelled)) for labelled in under])

    def _checked_rows(self, table: Table, schema: Schema) -> Rows:
        rows = super()._checked_rows(table, schema)
        check_recordings(rows, self._lead_in())
        return rows

    def _mean_log_likelihood(self, rows: Rows) -> float:
        return float(np.nanmean(self._log_likelihood(rows)))

    def _read_recording(self, X: Any, time: Any = None) -> Rows:
        """One recording of any length, whose labels are ignored; its rows are at vertex 0."""
        check_is_fitted(self)
        schema, frame = self._schema, as_frame(X)
        if isinstance(X, dict):
            raise ValueError("X must be one recording, as an array or data frame, not a dict")
        by = None
        if frame is None:
            by = self.by if np.shape(X)[1:] == (schema.width,) and schema.names is None else None
        elif time is None and schema.named_columns.get("time") in frame.columns:
            time = schema.named_columns["time"]
        table = read_table(X, by, {"time": time}, schema.names, False)
        if table.X.shape[1] != schema.n_variables:
            raise ValueError(
                f"X has {table.X.shape[1]} columns, but the model has {schema.n_variables}"
            )
        table.per_row.pop("strata", None)
        check_lengths(table)
        rows = assign_rows(table, complete(["X"]), True)
        check_finite(rows, table.names)
        return rows


def recording_starts(rows: Rows) -> Array:
    """The first row of each recording, then the number of rows."""
    assert rows.recording is not None
    changes = np.flatnonzero(np.diff(rows.recording)) + 1
    return np.r_[0, changes, len(rows)]


def check_recordings(rows: Rows, lags: int) -> None:
    """Refuse a recording in which no row has ``lags`` rows before it."""
    starts = recording_starts(rows)
    short = np.flatnonzero(np.diff(starts) <= lags)
    if not len(short):
        return
    assert rows.recording is not None
    assert rows.recording_names is not None
    first, length = starts[short[0]], np.diff(starts)[short[0]]
    name = rows.recording_names[rows.recording[first]]
    row = first if rows.position is None else rows.position[first]
    others = f", and so are {len(short) - 1:,} more" if len(short) > 1 else ""
    raise ValueError(
        f"recording {name!r} (from row {row}) has {length} row{'s' * int(length != 1)}, which is "
        f"too short for {lags} lag{'s' * (lags != 1)}{others}. Each needs at least {lags + 1} "
        "rows: remove it, lower lags, or pass series= if the recording goes on across strata"
    )


def predicted_rows(rows: Rows, lags: int) -> Array:
    """The numbers of the rows that have ``lags`` rows before them in their recording."""
    starts = recording_starts(rows)
    age = np.arange(len(rows)) - np.repeat(starts[:-1], np.diff(starts))
    return np.flatnonzero(age >= lags)


def lagged(X: Array, index: Array, lags: int) -> Array:
    """``[x(t), x(t - 1), ..., x(t - lags)]`` for each t in index: (len(index), (lags + 1) n)."""
    return X[index[:, None] - np.arange(lags + 1)].reshape(len(index), (lags + 1) * X.shape[1])


def chunks(index: Array, width: int, numbers: int = CHUNK) -> list[Array]:
    """Parts of ``index`` whose rows of this width fit in a modest buffer."""
    size = max(numbers // width, width)
    return [index[start : start + size] for start in range(0, len(index), size)]


def lagged_products(rows: Rows, lags: int, n_vertices: int) -> tuple[Array, Array]:
    """Each vertex's number of predicted rows, and its sum of ``h h'`` with h from `lagged`.

    The sums are `triangles` of order (lags + 1) n. A predicted row belongs to its own vertex,
    whichever its lags belong to.
    """
    index, width = predicted_rows(rows, lags), (lags + 1) * rows.X.shape[1]
    vertex = rows.vertex[index]
    counts = np.bincount(vertex, minlength=n_vertices).astype(float)
    products = np.zeros((n_vertices, width * (width + 1) // 2))
    if len(index) * width**2 >= WORK_PER_CALL * np.count_nonzero(counts):
        for k, own in groups(vertex):
            for part in chunks(index[own], width, SUMMED_CHUNK):
                h = lagged(rows.X, part, lags)
                products[k] += triangles(h.T @ h)
        return counts, products
    # In the order of the vertices, each chunk touches few of them.
    for part in chunks(index[np.argsort(vertex, kind="stable")], width, SUMMED_CHUNK):
        used, local = np.unique(rows.vertex[part], return_inverse=True)
        h = lagged(rows.X, part, lags)
        products[used] += triangles(grouped_products(h, h, local, len(used)))
    return counts, products


def autocovariance_sums(rows: Rows, max_lag: int, n_vertices: int) -> Array:
    """The sum of ``x(t + m) x(t)'`` at [k, m], shape (K, max_lag + 1, n, n).

    A pair counts if both rows are in one recording and at vertex k. This keeps the sequence
    positive semidefinite when a recording changes stratum.
    """
    assert rows.recording is not None
    X, vertex, recording = rows.X, rows.vertex, rows.recording
    sums = np.zeros((n_vertices, max_lag + 1, X.shape[1], X.shape[1]))
    for m in range(min(max_lag + 1, len(X))):
        end = len(X) - m
        t = np.flatnonzero((recording[m:] == recording[:end]) & (vertex[m:] == vertex[:end]))
        if len(t):
            sums[:, m] = grouped_products(X[t + m], X[t], vertex[t], n_vertices)
    return sums
