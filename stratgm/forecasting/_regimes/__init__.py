"""The second stage: the covariance of the first stage's residuals in each regime.

`_features` leads from features to regimes, `_search` tunes their models on forward splits, and
`_supported` keeps only what those splits clearly support.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.forecasting._regimes import _search, _supported
from stratgm.forecasting._regimes._features import Regimes
from stratgm.graphs import Graph


@dataclass(frozen=True)
class RegimeOptions:
    graph: Graph | None  # the caller's, whose labels the features are
    factors: list[str]  # or else the names of the features to bin
    bins: Any
    n_splits: int
    needs_support: bool  # whether a correction is dropped unless it clearly helps


def learn(
    residuals: Array,
    features: Array,
    options: RegimeOptions,
    variables: list[Any],
    search: _search.Search,
) -> tuple[Regimes, Array, StratifiedCovariance | None]:
    """The regimes with their levels and shapes. The features are those before each residual."""

    def regimes_of(n_rows: int) -> Regimes:
        if options.graph is not None:
            return Regimes(options.graph, {})
        return Regimes.from_features(features[:n_rows], options.factors, options.bins)

    regimes = regimes_of(len(features))
    _check_size(options, len(regimes.graph), *residuals.shape)
    cuts = np.linspace(0, len(features), options.n_splits + 2).astype(int)[1:].tolist()
    periods = [(regimes_of(cut), cut, end) for cut, end in pairwise(cuts)]
    periods.append((regimes, len(features), len(features)))
    if options.needs_support:
        return regimes, *_supported.learn(residuals, features, periods, variables, search)
    parts = [_search.make_split(residuals[:end], features[:end], r, cut) for r, cut, end in periods]
    return regimes, *_search.learn(parts, variables, search)


def _check_size(options: RegimeOptions, n_regimes: int, n_rows: int, n: int) -> None:
    if options.graph is None and n_regimes > 20 * n_rows:
        raise ValueError(
            f"the features' bins make {n_regimes:,} regimes for {n_rows:,} rows; "
            "use fewer features, or lower bins"
        )
    if options.needs_support and not _supported.tries_shape(n_regimes, n_rows, n):
        return
    what = f"tuning {n_regimes:,} regimes of {n:,} variables"
    n_bytes = 8.0 * 12 * (options.n_splits + 1) * n_regimes * n * n
    require_memory(n_bytes, what, "Lower bins, and check that X has one column per variable.")
