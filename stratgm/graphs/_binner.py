"""A scikit-learn transformer from features to the vertices of a product graph."""

import numbers
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import narwhals as nw
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from stratgm._checks import listing
from stratgm.graphs._binning import (
    as_numbers,
    assign_bins,
    find_edges,
    given_edges,
    ranges_of,
    read_column,
)
from stratgm.graphs._builders import cycle, path, product
from stratgm.graphs._calendar import CALENDAR
from stratgm.graphs._graph import Graph
from stratgm.graphs._labels import column_names, split_columns

_DEFAULTS = {"bins": 10, "strategy": "quantile", "period": None, "calendar": None}


class Binner(TransformerMixin, BaseEstimator):
    """Turn continuous features and dates into vertex labels, and offer the matching graph.

    Each parameter is one setting for all columns, or a dict from a column's name or position
    to its setting; columns that a dict leaves out take the default.

    Parameters
    ----------
    bins : int, array-like or dict, default=10
        The number of bins, or their edges with both ends. A bin holds its left edge. Values
        beyond the ends go to the end bins. Tied quantiles are merged, which leaves fewer bins.
    strategy : {"quantile", "uniform"} or dict, default="quantile"
        Bins with equally many rows, or of equal width.
    period : float or dict, optional
        Makes a numeric column cyclic, such as 360 for a direction: its values wrap around, its
        bins cover 0 to `period` unless edges are given, and its graph is a cycle.
    calendar : str, list of str or dict, optional
        The features to take from a column of dates, each with a cycle for its graph: "minute",
        "hour", "weekday" (Monday is 0), "hour_of_week", "day_of_month", "day_of_year" (counted
        as in a leap year), "week" (ISO), "month" or "quarter". The default, "time", cuts the
        dates themselves into `bins` along a path.

    Attributes
    ----------
    graph_ : Graph
        The product with one factor for each column that `transform` returns. A factor has the
        name of its input column, or "<column>_<feature>" for a calendar feature.
    bin_edges_ : dict of str to ndarray of shape (n_bins + 1,)
        The edges of each binned factor; for dates, in seconds since 1970.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Only when X has column names that are all strings.

    Examples
    --------
    >>> import pandas as pd
    >>> from stratgm.graphs import Binner
    >>> X = pd.DataFrame(
    ...     {"load": [3.0, 9.0, 4.0, 7.0], "day": pd.date_range("2024-01-01", periods=4)}
    ... )
    >>> binner = Binner(bins=2, calendar="weekday").fit(X)
    >>> binner.transform(X).tolist()
    [[0, 0], [1, 1], [0, 2], [1, 3]]
    >>> binner.graph_
    Graph(14 vertices, 21 edges, load[2] x day_weekday[7])
    """

    _stored: ClassVar[tuple[str, ...]] = (
        "graph_",
        "bin_edges_",
        "n_features_in_",
        "_outputs",
        "_time_zones",
    )
    _stored_if_set: ClassVar[tuple[str, ...]] = ("feature_names_in_", "_sklearn_output_config")

    def __init__(
        self,
        bins: Any = 10,
        *,
        strategy: str | Mapping[Any, str] = "quantile",
        period: float | Mapping[Any, float] | None = None,
        calendar: Any = None,
    ) -> None:
        self.bins = bins
        self.strategy = strategy
        self.period = period
        self.calendar = calendar

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the bins of X, an array or data frame of shape (N, n_features). y is ignored."""
        names, columns = self._read(X, reset=True)
        settings = self._settings_by_column(names, columns)
        factors: dict[str, Graph] = {}
        bin_edges: dict[str, np.ndarray] = {}
        outputs: list[dict[str, Any]] = []
        for position, (column, setting) in enumerate(zip(columns, settings, strict=True)):
            source = str(names[position])
            for feature in _features(setting["calendar"], source):
                name = _factor_name(source, feature)
                if name in factors:
                    raise ValueError(f"two factors would be called {name!r}; rename a column of X")
                if feature is None:
                    bin_edges[name] = edges = _edges(column, setting, source)
                    bins = (path if setting["period"] is None else cycle)(len(edges) - 1)
                    factors[name] = bins._with_ranges(ranges_of(edges, _time_zone(column)))
                else:
                    factors[name] = CALENDAR[feature].graph()
                period = None if setting["period"] is None else float(setting["period"])
                outputs.append({"column": position, "feature": feature, "period": period})
        self.graph_, self.bin_edges_ = product(**factors), bin_edges
        self._outputs = outputs
        self._time_zones = [_time_zone(column) for column in columns]
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The vertex of each row, as integers of shape (N, n_factors), to pass as ``strata``."""
        check_is_fitted(self, "graph_")
        names, columns = self._read(X, reset=False)
        columns = list(map(_as_in_fit, columns, self._time_zones, names))
        labels = np.empty((len(columns[0]), len(self._outputs)), np.int64)
        for k, (name, output) in enumerate(zip(self.graph_.factors, self._outputs, strict=True)):
            column = columns[output["column"]]
            if output["feature"] is None:
                edges = self.bin_edges_[name]
                labels[:, k] = assign_bins(as_numbers(column), edges, output["period"])
            else:
                labels[:, k] = CALENDAR[output["feature"]].read(column)
        return labels

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The names of the output columns: those of the factors, or made from `input_features`."""
        check_is_fitted(self, "graph_")
        if input_features is None:
            return np.array(list(self.graph_.factors), dtype=object)
        given = list(input_features)
        if given != list(getattr(self, "feature_names_in_", given)):
            raise ValueError("input_features is not equal to feature_names_in_")
        if len(given) != self.n_features_in_:
            raise ValueError(
                "input_features should have length equal to number of features "
                f"({self.n_features_in_}), got {len(given)}"
            )
        names = [_factor_name(given[out["column"]], out["feature"]) for out in self._outputs]
        return np.array(names, dtype=object)

    def _read(self, X: Any, reset: bool) -> tuple[list[Any], list[Any]]:
        """The names of the columns, and each as floats or dates."""
        if isinstance(X, pd.Index):
            X = X.to_frame(index=False)
        elif nw.dependencies.is_into_series(X):
            X = nw.from_native(X, series_only=True).to_frame().to_native()
        names = column_names(X)
        if not names:
            X = check_array(X, dtype=None, ensure_all_finite=False, estimator=self)
            names = [f"x{position}" for position in range(X.shape[1])]
        validate_data(self, X, reset=reset, skip_check_array=True)
        columns = split_columns(X, "X")
        if len(columns[0]) == 0:
            raise ValueError("X has no rows")
        return names, list(map(read_column, columns, names))

    def _settings_by_column(self, names: list[Any], columns: list[Any]) -> list[dict[str, Any]]:
        settings = [dict(_DEFAULTS) for _ in names]
        dated = [isinstance(column, pd.DatetimeIndex) for column in columns]
        for parameter in _DEFAULTS:
            value = getattr(self, parameter)
            kind = "dates" if parameter == "calendar" else "numbers"
            eligible = [
                position
                for position, is_date in enumerate(dated)
                if parameter in ("bins", "strategy") or is_date == (kind == "dates")
            ]
            if isinstance(value, Mapping):
                chosen = {_position(key, names, parameter): own for key, own in value.items()}
            elif eligible or value is None:
                chosen = dict.fromkeys(eligible, value)
            else:
                raise ValueError(f"{parameter} is given, but X has no column of {kind}")
            for position, own in chosen.items():
                if position not in eligible and own is not None:
                    raise ValueError(
                        f"{parameter} is given for column {names[position]!r}, which does not "
                        f"hold {kind}"
                    )
                settings[position][parameter] = own
        return settings

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = []
        return tags


def _position(key: Any, names: list[Any], parameter: str) -> int:
    if key in names:
        return names.index(key)
    if isinstance(key, numbers.Integral) and 0 <= int(key) < len(names):
        return int(key)
    raise ValueError(
        f"{parameter} names the column {key!r}, but X has only {listing(names, len(names), 20)}"
    )


def _features(calendar: Any, name: str) -> list[str | None]:
    """The calendar features of a column, with None for binning the column itself."""
    if calendar is None:
        return [None]
    features = list(calendar) if isinstance(calendar, list | tuple) else [calendar]
    known = ["time", *CALENDAR]
    if not features or any(f not in known or features.count(f) > 1 for f in features):
        raise ValueError(
            f"calendar for column {name!r} must be one or more of "
            f"{listing(known, len(known), 20)}, each once; got {calendar!r}"
        )
    return [None if feature == "time" else feature for feature in features]


def _factor_name(column: str, feature: str | None) -> str:
    return column if feature is None else f"{column}_{feature}"


def _edges(column: Any, setting: dict[str, Any], name: str) -> np.ndarray:
    bins, strategy, period = setting["bins"], setting["strategy"], setting["period"]
    if strategy not in ("quantile", "uniform"):
        raise ValueError(
            f"strategy for column {name!r} must be 'quantile' or 'uniform', got {strategy!r}"
        )
    if period is not None and not _is_positive_number(period):
        raise ValueError(f"period for column {name!r} must be a positive number, got {period!r}")
    if isinstance(bins, int | np.integer) and bins >= 1:
        return find_edges(as_numbers(column), int(bins), strategy, period)
    return given_edges(bins, column, period, name)


def _is_positive_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < np.inf


def _time_zone(column: Any) -> str | None:
    """None for numbers, and an empty string for dates with no time zone."""
    return str(column.tz or "") if isinstance(column, pd.DatetimeIndex) else None


def _as_in_fit(column: Any, fitted_zone: str | None, name: Any) -> Any:
    """The column on the clock that `fit` saw."""
    zone = _time_zone(column)
    if zone == fitted_zone:
        return column
    if zone and fitted_zone:
        return column.tz_convert(fitted_zone)
    kinds = {None: "numbers", "": "dates with no time zone"}
    now, before = (kinds.get(z, f"dates in time zone {z}") for z in (zone, fitted_zone))
    raise ValueError(f"column {name!r} of X holds {now}, but it held {before} in fit")
