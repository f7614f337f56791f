"""From features to the vertices of a graph of regimes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from stratgm._typing import Array
from stratgm.data._inputs import Table, as_frame, read_table
from stratgm.data._rows import Rows, check_finite
from stratgm.forecasting._filter import FEATURES
from stratgm.graphs import Binner, Graph
from stratgm.graphs._binning import assign_bins

DEFAULT_BINS = 8


@dataclass
class Regimes:
    """A graph, and the bins that lead to it. Without bins, the features are vertex positions."""

    graph: Graph
    bin_edges: dict[str, Array]

    @classmethod
    def from_features(cls, features: Array, names: list[str], bins: Any) -> "Regimes":
        if isinstance(bins, Mapping):  # which may name a feature by its position
            left = (n for at, n in enumerate(names) if n not in bins and at not in bins)
            bins = dict.fromkeys(left, DEFAULT_BINS) | dict(bins)
        binner = Binner(bins).fit(pd.DataFrame(features, columns=names))
        return cls(binner.graph_, binner.bin_edges_)

    def locate(self, features: Array) -> Array:
        """The position of each row's vertex, shape (T,)."""
        if not self.bin_edges:
            return features
        edges = [self.bin_edges[name] for name in self.graph.factors]
        bins = [assign_bins(column, e, None) for column, e in zip(features.T, edges, strict=True)]
        return np.asarray(np.ravel_multi_index(bins, [len(e) - 1 for e in edges]))


class FeatureSpec(TypedDict):
    """Which features a forecaster was fitted with."""

    builtin: bool  # size and direction come first
    given: bool  # the caller has features
    columns: list[Any] | None  # their names, if they came in a data frame
    factors: list[str]  # the names of all binned features


def describe_features(features: Any, graph: Graph | None, keep_builtin: bool) -> FeatureSpec:
    if graph is not None:
        if features is None:
            raise ValueError("graph is given, so each row needs a label: pass features=, or by=")
        if keep_builtin:
            raise ValueError("keep_builtin=True needs numeric features to bin, not a graph")
        return FeatureSpec(builtin=False, given=True, columns=None, factors=[])
    if features is None:
        return FeatureSpec(builtin=True, given=False, columns=None, factors=list(FEATURES))
    table = _read_numbers(features, None)
    names = table.names or [f"x{position}" for position in range(table.width)]
    factors = [*(FEATURES if keep_builtin else ()), *map(str, names)]
    if twice := [name for name in factors if factors.count(name) > 1]:
        raise ValueError(f"two features would be called {twice[0]!r}; rename yours")
    return FeatureSpec(builtin=bool(keep_builtin), given=True, columns=table.names, factors=factors)


def own_features(features: Any, graph: Graph | None, spec: FeatureSpec, n_rows: int) -> Array:
    """The caller's features: numbers of shape (T, m), or with a graph the vertices' positions."""
    if spec["given"] != (features is not None):
        raise ValueError(
            "the forecaster was fitted with features, so these rows need features= too"
            if spec["given"]
            else "the forecaster was fitted without features; fit it again to use them"
        )
    if features is None:
        return np.empty((n_rows, 0))
    if graph is not None:
        return graph.indices(features, "features")
    numbers = _read_numbers(features, spec["columns"]).X
    expected = len(spec["factors"]) - len(FEATURES) * spec["builtin"]
    if numbers.shape[1] != expected:
        raise ValueError(f"features has {numbers.shape[1]} columns, but it had {expected} in fit")
    return numbers


def all_features(builtin: Array, own: Array, spec: FeatureSpec) -> Array:
    return np.column_stack([builtin, own]) if spec["builtin"] else own


def _read_numbers(features: Any, names: list[Any] | None) -> Table:
    """Numeric features, shape (T, m). A data frame's are matched to ``names``."""
    if isinstance(features, pd.Series) and names is None and features.name is not None:
        features = features.to_frame()
    if as_frame(features) is None and np.ndim(features) == 1:
        features = np.asarray(features)[:, None]
    try:
        table = read_table(features, None, {}, names, False)
        check_finite(Rows(table.X, np.empty(0)), table.names)
    except (TypeError, ValueError) as error:
        fault = str(error).split("; name it in by=")[0]
        raise ValueError(
            "features must be finite numbers, or labels of a graph passed as graph=: "
            f"{fault.replace('X has', 'it has').replace(' of X', '')}"
        ) from None
    return table
