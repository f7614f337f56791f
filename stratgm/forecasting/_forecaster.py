"""Covariance forecasts: a first stage of moving averages, corrected by regime.

The first stage is `_learnt` or `_filter`. Either moves a state of plain arrays along the rows, and
gives each row's residual and the root of its forecast. This module keeps the state between calls.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import KW_ONLY, fields
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from stratgm import graphs
from stratgm._checks import (
    listing,
    one_of,
    positive,
    recorded_warnings,
    recording,
    warn,
    whole_number,
)
from stratgm._memory import require_memory
from stratgm._progress import Progress
from stratgm._typing import Array
from stratgm.data._inputs import as_frame, by_columns
from stratgm.distributed._choose import count_jobs
from stratgm.estimators._base import estimator_class
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.forecasting import _filter, _learnt, _risk, _search, _supported, _volatility
from stratgm.forecasting._assets import tie_assets, vertices_of
from stratgm.forecasting._history import ReturnHistory, as_rows, check_variation, read_history
from stratgm.forecasting._measures import judge, log_likelihood
from stratgm.forecasting._regimes import (
    DEFAULT_BINS,
    FeatureSpec,
    Regimes,
    describe_features,
    own_features,
)

BASES = ("auto", "ewma")
HALFLIVES = ("volatility_halflife", "correlation_halflife", "size_halflife", "direction_halflife")
LEAST_BLOCK = 5  # rows between the cuts of the forward splits
REGIME_FADES = 4.0  # rows ahead at which half of a regime's correction is left
INACTIVE = 21  # rows without an observation, after which a column counts as delisted

Steps = _filter.Steps | _learnt.Steps
BEFORE, AFTER = slice(-1), slice(1, None)  # of the T + 1 forecasts around T rows


@estimator_class
class CovarianceForecaster(BaseEstimator):
    """Forecast the covariance of the next row of a time series with mean zero, such as returns.

    A first stage gives the forecast ``A A'`` and whitens each row. By default it is learnt:
    volatilities from a regression that is stratified by column, and correlations from a mix of
    moving averages, a factor model and the identity. A stratified model then learns the covariance
    C of the whitened rows in each regime, and the forecast is ``A C A'``. Its weights are chosen on
    forward splits of the training rows. The columns may be in any units, and NaN is not observed.

    By default a regime is a pair of bins of two moving averages of the whitened rows: of their
    mean square ("size"), and of their mean over the columns ("direction").

    Parameters
    ----------
    graph : graph, optional
        Regimes of your own. The features are then its vertex labels, and are not binned.
    by : column name or position, or a list of them, optional
        The columns of X that hold your features, instead of ``features=``.
    base : {"auto", "ewma"}, default "auto"
        The first stage. "ewma" is an iterated EWMA with fixed half-lives, which takes no NaN and
        gives neither horizons nor `risk`.
    assets : dict from column to group, or graph, optional
        Which columns should have similar volatility dynamics: groups such as sectors, or a graph
        whose vertices include the columns. It may hold columns that join later. By default all
        are tied to one centre.
    asset_strength : float, default 1
        A factor on those ties. Large values give all columns the same coefficients.
    bins : int, array of edges, or dict by feature name, default 8
        Quantile bins of each feature, as in `stratgm.graphs.Binner`; 8 for those that a dict
        leaves out.
    keep_builtin : bool, default False
        Use size and direction beside your features, which otherwise replace them.
    volatility_halflife, correlation_halflife : float, default 63 and 250
        In rows. The learnt first stage corrects the first, and mixes multiples of the second.
    size_halflife, direction_halflife : float, default 2 and 5
        Of the built-in features, in rows.
    warmup : int, default 63
        The first rows set the starting volatilities, and the regimes are learnt from the rest.
    n_splits : int, default 3
        Forward splits. Each fits to the rows before a cut and is judged on those up to the next.
    n_jobs : int, optional
        Threads; all cores by default.
    verbose : bool, optional
        Show progress. By default only long fits in a terminal or notebook do.

    Attributes
    ----------
    covariance_ : ndarray of shape (n, n)
        The forecast for the row after the last one given to `fit` or `update`.
    active_ : ndarray of bool, shape (n,)
        Which columns were observed in the last 21 rows. The others have forecasts too.
    volatility_coef_ : pandas.DataFrame
        The learnt coefficients of each column's log variance.
    regime_ : label
        The regime behind that forecast.
    level_ : ndarray of shape (K,)
    model_ : StratifiedCovariance
        The whitened rows of regime k have the covariance ``level_[k] * model_.covariance_[k]``.
    graph_ : Graph
    bin_edges_ : dict of str to ndarray
    best_params_ : dict
        For "level" and "shape" (which is ``model_``): "strength", and "prior_rows", the weight in
        each regime of the belief that the first stage needs no correction. With
        ``base="auto"`` it is 1e12 where the forward splits do not support one.
    search_results_ : list of dict
        Each candidate's "stage", "strength", "prior_rows" and held-out "loss".
    warmup_ : int
        ``warmup``, or more if the columns had not begun to move by then.
    n_rows_seen_ : int
    variables_ : list of n names or positions
    n_features_in_ : int
    feature_names_in_ : ndarray
        Only when X has column names that are all strings.

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import CovarianceForecaster
    >>> X = np.random.default_rng(0).standard_t(6, size=(600, 3))
    >>> forecaster = CovarianceForecaster().fit(X[:500])
    >>> forecaster.predict(X[500:]).shape  # for the rows 501 to 600
    (100, 3, 3)
    >>> forecaster.update(X[500]).covariance_.shape  # for row 501
    (3, 3)
    >>> risk = forecaster.risk([0.5, 0.3, 0.2], horizon=5)  # of the rows 501 to 505 together
    >>> risk.volatility < risk.value_at_risk < risk.expected_shortfall
    True
    """

    graph: Any = None
    _: KW_ONLY
    by: Any = None
    base: str = "auto"
    assets: Any = None
    asset_strength: float = 1.0
    bins: Any = DEFAULT_BINS
    keep_builtin: bool = False
    volatility_halflife: float = 63.0
    correlation_halflife: float = 250.0
    size_halflife: float = 2.0
    direction_halflife: float = 5.0
    warmup: int = 63
    n_splits: int = 3
    n_jobs: int | None = None
    verbose: bool | None = None

    _stored: ClassVar[tuple[str, ...]] = (
        *("graph_", "_shape_", "level_", "bin_edges_", "best_params_"),
        *("search_results_", "warmup_", "variables_", "n_features_in_", "n_rows_seen_"),
        *("covariance_", "_names", "_features", "_first_state", "_first_row"),
        *("_first_row_recurs", "_state", "_vertex", "_last_date", "warnings_"),
    )
    warnings_: Sequence[str] = ()  # for a forecaster that was saved without it
    _stored_if_set: ClassVar[tuple[str, ...]] = ("feature_names_in_", "_universe")

    @recording
    def fit(self, X: Any, y: Any = None, *, features: Any = None) -> Self:
        """Learn from a history, and get ready to forecast the row after it.

        Parameters
        ----------
        X : array or data frame of shape (T, n)
            In time order, or with dates in either direction.
        y : ignored
        features : array or data frame of shape (T,) or (T, m), optional
            Row t holds what is known once row t of X is, and sets the regime of row t + 1.
        """
        halflives = self._checked_options()
        is_learnt = self.base == "auto"
        history = read_history(X, features, self.by, None, allow_gaps=is_learnt)
        table, rows = history.table, history.X
        variables = list(range(rows.shape[1])) if table.names is None else table.names
        warmup = self._warmup_for(rows, variables)
        graph = None if self.graph is None else graphs.as_graph(self.graph)
        spec = describe_features(history.features, graph, self.keep_builtin)
        own = own_features(history.features, graph, spec, len(rows))

        with Progress("fitting", self.verbose) as progress:
            if is_learnt:
                ties, vertex_of = tie_assets(self.assets, variables, self.asset_strength)
                assets = ties, vertices_of(variables, vertex_of)
                stage = _learnt.fit(rows, halflives, warmup, assets, self.n_jobs, progress)
            else:
                stage = _filter.fit(rows, halflives, warmup)
            first, state, residuals, builtin = stage
            known = _joined(builtin, own, spec)
            # A row is paired with the features of the row before it.
            used = warmup + np.flatnonzero(~np.isnan(residuals[warmup:]).all(axis=1))
            search = _search.Search(self.n_jobs, progress)
            regimes, level, shape = self._learn_regimes(
                residuals[used], known[used - 1], graph, spec, variables, search
            )

        for name in ("model_", *self._stored_if_set):
            self.__dict__.pop(name, None)
        self.level_, self._shape_, self.warmup_ = level, shape, warmup
        self.search_results_, self.best_params_ = search.tried, search.best
        self.graph_, self.bin_edges_ = regimes.graph, regimes.bin_edges
        if is_learnt:
            self._universe: dict[str, Any] = {
                "vertex_of": vertex_of,
                "fitted": variables,
                "positions": np.arange(len(variables)),  # among the fitted ones, or -1
                "counts": np.bincount(regimes.locate(known[used - 1]), minlength=len(level)),
            }
        self._name_columns(history)
        self._features, self._first_state, self._first_row = spec, first, rows[0].copy()
        plain = np.nan_to_num(rows)
        self._first_row_recurs = bool(
            not plain[0].any() or (plain[1:] == plain[0]).all(axis=1).any()
        )
        self.n_rows_seen_, self.warnings_ = 0, recorded_warnings()
        self._move_to(state, int(regimes.locate(known[-1:])[0]), history)
        return self

    def predict(
        self, X: Any, *, features: Any = None, restart: bool | None = None, horizon: int = 1
    ) -> Array:
        """For each row t of X, the covariance of the row after it, from the rows up to t only.

        The forecaster is left as it is.

        Parameters
        ----------
        X : array or data frame of shape (T, n)
        features : as in `fit`
        restart : bool, optional
            False: X follows the last row given to `fit` or `update`. True: X is a history of its
            own, and the moving averages begin again as they did in `fit`. By default X restarts
            if it begins with the very row that `fit` began with, and follows otherwise.
        horizon : int, default 1
            As in `forecast`.

        Returns
        -------
        ndarray of shape (T, n, n)
        """
        history = self._history_of(X, features)
        n_rows, n = history.X.shape
        what = f"{n_rows:,} forecasts of {n:,} variables"
        require_memory(8.0 * n_rows * n * n, what, "iter_predict gives them one at a time.")
        forecasts = np.empty((n_rows, n, n))
        for rows, _, chunk in self._stream(history, restart, horizon, AFTER):
            forecasts[history.order][rows] = chunk
        return forecasts

    def iter_predict(
        self, X: Any, *, features: Any = None, restart: bool | None = None, horizon: int = 1
    ) -> Iterator[tuple[int, Array]]:
        """Yield ``t, predict(X)[t]`` in time order, without holding more than a few matrices."""
        history = self._history_of(X, features)
        positions = range(len(history.X))[history.order]
        # From a copy, so that an update between two of them does not reach the later ones.
        chunks = copy(self)._stream(history, restart, horizon, AFTER)
        return (pair for rows, _, S in chunks for pair in zip(positions[rows], S, strict=True))

    def forecast(self, horizon: int = 1) -> Array:
        """The covariance of the sum of the next ``horizon`` rows, shape (n, n).

        Volatilities revert to their means along the way, and the regime's correction fades. The
        rows are taken to be uncorrelated in time.
        """
        check_is_fitted(self)
        return self._latest(horizon)[1][0]

    def risk(
        self, weights: Any, *, confidence: float = 0.99, horizon: int = 1
    ) -> _risk.PortfolioRisk:
        """A portfolio's volatility, value at risk and expected shortfall, with fat tails.

        Parameters
        ----------
        weights : array of shape (n,), or dict or Series by column
        confidence : float, default 0.99
        horizon : int, default 1
            The risk is that of the sum of this many next rows.

        Returns
        -------
        PortfolioRisk
        """
        self._require_learnt("risk")
        held = _risk.read_weights(weights, self.variables_)
        roots, covariances = self._latest(horizon)
        found = _risk.measures(held, roots, covariances, self._state["tails"], confidence)
        return _risk.PortfolioRisk(*found[0].tolist())

    def predict_risk(
        self,
        X: Any,
        weights: Any,
        *,
        confidence: float = 0.99,
        horizon: int = 1,
        features: Any = None,
        restart: bool | None = None,
    ) -> pd.DataFrame:
        """What `risk` would give after each row of X, as a table with a row for each.

        The other arguments are those of `predict`.
        """
        self._require_learnt("predict_risk")
        history = self._history_of(X, features)
        held = _risk.read_weights(weights, self.variables_, len(history.X))[history.order]
        found = [
            _risk.measures(held[rows], roots, covariances, self._state["tails"], confidence)
            for rows, roots, covariances in self._stream(history, restart, horizon, AFTER)
        ]
        index = X.index if isinstance(X, pd.DataFrame) else None
        columns = [field.name for field in fields(_risk.PortfolioRisk)]
        return pd.DataFrame(np.vstack(found)[history.order], index, columns)

    def update(self, X: Any, *, features: Any = None, change_columns: bool = False) -> Self:
        """Take in the next row, of shape (n,), or the next rows, and renew ``covariance_``.

        The cost does not depend on the length of the history. What `fit` learnt stays as it is.

        Parameters
        ----------
        X : array, Series, dict or data frame
        features : as in `fit`
        change_columns : bool, default False
            Let the columns of X become ``variables_``, in their order. New ones join and borrow
            from the others, and absent ones leave and are forgotten.
        """
        X, features = as_rows(X, features)
        # All is done to a copy, so that refused rows change nothing.
        moved = copy(self)
        if change_columns:
            moved._change_columns(X, features)
        history = moved._history_of(X, features)
        if not change_columns:
            self._warn_of_ignored(history)
        for _, steps, vertex in moved._run(history, restart=False):
            last = steps.state, int(vertex[-1])
        moved._move_to(*last, history)
        self.__dict__ = moved.__dict__
        return self

    def score_samples(self, X: Any, *, features: Any = None, restart: bool | None = None) -> Array:
        """The Gaussian log-likelihood of each row under the forecast made before it, shape (T,).

        It is that of the row's observed entries. The arguments are those of `predict`.
        """
        history = self._history_of(X, features)
        loss = np.empty(len(history.X))
        for rows, _, covariances in self._stream(history, restart, 1, BEFORE):
            loss[rows] = judge(covariances, history.X[rows]).loss
        return log_likelihood(loss, (~np.isnan(history.X)).sum(axis=1))[history.order]

    def score(
        self, X: Any, y: Any = None, *, features: Any = None, restart: bool | None = None
    ) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(X, features=features, restart=restart).mean())

    @property
    def regime_(self) -> Any:
        check_is_fitted(self)
        return self.graph_.labels[self._vertex]

    @cached_property
    def model_(self) -> StratifiedCovariance:
        """Built on demand where the shapes were shrunk away, as K identities can be large."""
        check_is_fitted(self)
        if self._shape_ is not None:
            return self._shape_
        counts, names = self._universe["counts"], self._universe["fitted"]
        weights = self.best_params_["shape"]
        return _supported.identity_shape(self.graph_, counts, weights, names, self.n_jobs)

    @property
    def active_(self) -> Array:
        check_is_fitted(self)
        if not _learnt.is_learnt(self._state):
            return np.ones(len(self.variables_), bool)
        return self._state["returns"]["silence"] < INACTIVE

    @property
    def volatility_coef_(self) -> pd.DataFrame:
        self._require_learnt("volatility_coef_", AttributeError)
        coefficients = self._state["returns"]["coefficients"].T
        return pd.DataFrame(coefficients, self.variables_, _volatility.FEATURES, copy=True)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.base == "auto"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "base" not in state and "_shape_" not in state:  # a pickle of release 1
            state = state | {"base": "ewma", "assets": None, "asset_strength": 1.0}
            if "model_" in state:
                state["_shape_"] = state.pop("model_")
        super().__setstate__(state)

    def _checked_options(self) -> list[float]:
        """Refuse bad options, and return the half-lives."""
        if one_of("base", self.base, BASES) == "ewma" and self.assets is not None:
            raise ValueError("assets needs base='auto': base='ewma' learns nothing about a column")
        positive("asset_strength", self.asset_strength)
        self._least_rows()
        count_jobs(self.n_jobs)
        if not isinstance(self.keep_builtin, bool | np.bool_):
            raise ValueError(f"keep_builtin must be True or False, not {self.keep_builtin!r}")
        return [positive(name, getattr(self, name)) for name in HALFLIVES]

    def _least_rows(self) -> int:
        n_blocks = whole_number("n_splits", self.n_splits) + 1
        return whole_number("warmup", self.warmup) + LEAST_BLOCK * n_blocks

    def _warmup_for(self, rows: Array, variables: list[Any]) -> int:
        needed = self._least_rows() - self.warmup
        if len(rows) < self.warmup + needed:
            raise ValueError(
                f"X has {len(rows)} rows, but warmup={self.warmup} and n_splits={self.n_splits} "
                f"need at least {self.warmup + needed}; lower them, or give a longer history"
            )
        check_variation(rows, variables)
        moves = np.abs(rows) > 0
        if self.base == "auto":
            moving = np.flatnonzero(moves.any(axis=1))
            if len(moving) < self.warmup + needed:
                raise ValueError(
                    f"only {len(moving)} rows of X hold anything but NaN and zeros, and "
                    f"warmup={self.warmup} and n_splits={self.n_splits} need {self.warmup + needed}"
                )
            return int(moving[self.warmup - 1] + 1)
        first_move = moves.argmax(axis=0)
        if len(rows) <= first_move.max() + needed:
            raise ValueError(
                f"column {variables[first_move.argmax()]!r} of X is zero until row "
                f"{first_move.max()}, which leaves too few rows to learn from; remove it"
            )
        return int(max(self.warmup, first_move.max() + 1))

    def _learn_regimes(
        self,
        residuals: Array,
        before: Array,
        graph: graphs.Graph | None,
        spec: FeatureSpec,
        variables: list[Any],
        search: _search.Search,
    ) -> tuple[Regimes, Array, StratifiedCovariance | None]:
        """The regimes with their levels and shapes. ``before`` holds each residual's features."""

        def regimes_of(n_rows: int) -> Regimes:
            if graph is not None:
                return Regimes(graph, {})
            return Regimes.from_features(before[:n_rows], spec["factors"], self.bins)

        regimes = regimes_of(len(before))
        self._check_size(len(regimes.graph), *residuals.shape)
        cuts = np.linspace(0, len(before), self.n_splits + 2).astype(int)[1:].tolist()
        periods = [(regimes_of(cut), cut, end) for cut, end in pairwise(cuts)]
        periods.append((regimes, len(before), len(before)))
        if self.base == "auto":
            return regimes, *_supported.learn(residuals, before, periods, variables, search)
        parts = [
            _search.make_split(residuals[:end], before[:end], r, cut) for r, cut, end in periods
        ]
        return regimes, *_search.learn(parts, variables, search)

    def _check_size(self, n_regimes: int, n_rows: int, n: int) -> None:
        if self.graph is None and n_regimes > 20 * n_rows:
            raise ValueError(
                f"the features' bins make {n_regimes:,} regimes for {n_rows:,} rows; "
                "use fewer features, or lower bins"
            )
        if self.base == "auto" and not _supported.tries_shape(n_regimes, n_rows, n):
            return
        what = f"tuning {n_regimes:,} regimes of {n:,} variables"
        n_bytes = 8.0 * 12 * (self.n_splits + 1) * n_regimes * n * n
        require_memory(n_bytes, what, "Lower bins, and check that X has one column per variable.")

    def _require_learnt(self, what: str, error: type[Exception] = ValueError) -> None:
        check_is_fitted(self)
        if not _learnt.is_learnt(self._state):
            raise error(f"{what} needs the learnt first stage; fit with base='auto'")

    def _name_columns(self, history: ReturnHistory) -> None:
        table = history.table
        self.variables_ = list(range(table.X.shape[1])) if table.names is None else table.names
        self._names, self.n_features_in_ = table.names, table.width
        self.__dict__.pop("feature_names_in_", None)
        if table.all_names is not None and all(isinstance(n, str) for n in table.all_names):
            self.feature_names_in_ = np.array(table.all_names, dtype=object)

    def _change_columns(self, X: Any, features: Any) -> None:
        self._require_learnt("change_columns")
        if self._names is None or as_frame(X) is None:
            raise ValueError(
                "change_columns needs named columns, in fit and here; "
                "in an array keep a column for every asset, with NaN while it is not listed"
            )
        history = read_history(X, features, self.by, None, allow_gaps=True)
        old, universe = {name: at for at, name in enumerate(self.variables_)}, self._universe
        self._name_columns(history)
        columns = vertices_of(self.variables_, old)
        if (columns < 0).all():
            raise ValueError(
                f"X has none of the forecaster's columns, {listing(old, len(old))}; "
                "check the names, or fit to the new columns"
            )
        vertices = vertices_of(self.variables_, universe["vertex_of"])
        self._state: _learnt.State = _learnt.select(self._state, columns, vertices)
        self._first_state = _learnt.select(self._first_state, columns, vertices)
        self._first_row = np.where(columns < 0, np.nan, self._first_row[columns])
        positions = np.where(columns < 0, -1, universe["positions"][columns])
        self._universe = universe | {"positions": positions}

    def _warn_of_ignored(self, history: ReturnHistory) -> None:
        if self._names is None or not _learnt.is_learnt(self._state):
            return
        known = {*self._names, *getattr(self, "feature_names_in_", ()), *by_columns(self.by)}
        if extra := [name for name in history.table.all_names or () if name not in known]:
            warn(
                f"column {listing(extra, len(extra))} of X is ignored, as the forecaster does not "
                "have it. Pass change_columns=True to let it join."
            )

    def _history_of(self, X: Any, features: Any) -> ReturnHistory:
        check_is_fitted(self)
        allow_gaps = _learnt.is_learnt(self._state)
        history = read_history(X, features, self.by, self._names, allow_gaps=allow_gaps)
        if history.X.shape[1] != len(self.variables_):
            raise ValueError(
                f"X has {history.table.width} features, but {type(self).__name__} "
                f"is expecting {self.n_features_in_} features as input"
            )
        return history

    def _restarts(self, history: ReturnHistory, restart: bool | None) -> bool:
        if restart is not None:
            if not isinstance(restart, bool | np.bool_):
                raise ValueError(f"restart must be True, False or None, not {restart!r}")
            return bool(restart)
        # Only the first row is looked at, so that later rows cannot change a forecast.
        known = ~np.isnan(self._first_row)  # a column that joined later has no first value
        if not np.array_equal(history.X[0, known], self._first_row[known]) or (
            not known.any() and not np.isnan(history.X[0]).all()
        ):
            return False
        if history.dates is not None and self._last_date is not None:
            return bool(history.dates[0].value <= self._last_date)
        if self._first_row_recurs:
            raise ValueError(
                "X begins like the training rows, but with a row that could well occur again; "
                "pass restart=True if X repeats them, or restart=False if it follows them"
            )
        return True

    def _run(self, history: ReturnHistory, restart: bool) -> Iterator[tuple[slice, Steps, Array]]:
        """Each chunk of rows, its first stage, and the vertex that goes with each of its roots."""
        dates, last = history.dates, self._last_date
        if not restart and dates is not None and last is not None and dates[0].value <= last:
            raise ValueError(
                f"X begins at {dates[0]}, but the forecaster has seen rows up to "
                f"{pd.Timestamp(last, tz=dates.tz)}; give only later rows, or pass restart=True "
                "to predict or score X as a history of its own"
            )
        regimes = Regimes(self.graph_, self.bin_edges_)
        labelled = None if self.bin_edges_ else self.graph_
        own = own_features(history.features, labelled, self._features, len(history.X))
        state, previous = (self._first_state, -1) if restart else (self._state, self._vertex)
        chunks: Iterator[tuple[slice, Steps]] = (
            _learnt.run(state, history.X)
            if _learnt.is_learnt(state)
            else _filter.run(state, history.X)
        )
        for rows, steps in chunks:
            known = _joined(steps.features, own[rows], self._features)
            vertex = np.concatenate([[previous], regimes.locate(known)])
            previous = vertex[-1]
            yield rows, steps, vertex

    def _stream(
        self, history: ReturnHistory, restart: bool | None, horizon: int, times: slice
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Each chunk of rows, with the roots and forecasts before or after each of them."""
        self._check_horizon(horizon)
        chunks = self._run(history, self._restarts(history, restart))
        return ((rows, *self._forecasts(s, vertex, times, horizon)) for rows, s, vertex in chunks)

    def _latest(self, horizon: int) -> tuple[Array, Array]:
        """The root and the forecast after the last row seen, as stacks of one."""
        self._check_horizon(horizon)
        no_rows = np.empty((0, len(self.variables_)))
        steps: Steps = (
            _learnt.advance(self._state, no_rows)
            if _learnt.is_learnt(self._state)
            else _filter.advance(self._state, no_rows)
        )
        return self._forecasts(steps, np.array([self._vertex]), slice(None), horizon)

    def _check_horizon(self, horizon: int) -> None:
        if whole_number("horizon", horizon) > 1:
            self._require_learnt("a horizon above 1")

    def _forecasts(
        self, steps: Steps, vertex: Array, times: slice, horizon: int = 1
    ) -> tuple[Array, Array]:
        roots = (
            steps.roots(times, horizon) if isinstance(steps, _learnt.Steps) else steps.roots[times]
        )
        vertex, fading = vertex[times], _volatility.moved(horizon, REGIME_FADES).mean()
        level = np.where(vertex < 0, 1, self.level_[vertex])  # no regime before the first row
        if (shapes := self._shapes(vertex)) is not None and fading:
            shapes += fading * (np.eye(len(self.variables_)) - shapes)
        level = horizon * (level + fading * (1 - level))
        return roots, level[:, None, None] * _filter.colour(roots, shapes)

    def _shapes(self, vertex: Array) -> Array | None:
        if self._shape_ is None:
            return None
        shapes, identity = self._shape_.covariance_[vertex], np.eye(len(self.variables_))
        if hasattr(self, "_universe"):
            at = self._universe["positions"]
            shapes = np.where(np.outer(at >= 0, at >= 0), shapes[:, at[:, None], at], identity)
        shapes[vertex < 0] = identity
        return shapes

    def _move_to(self, state: _learnt.State, vertex: int, history: ReturnHistory) -> None:
        self._state, self._vertex = state, vertex
        self._last_date = None if history.dates is None else int(history.dates[-1].value)
        self.n_rows_seen_ += len(history.X)
        self.covariance_ = self._latest(1)[1][0]


def _joined(builtin: Array, own: Array, spec: FeatureSpec) -> Array:
    return np.column_stack([builtin, own]) if spec["builtin"] else own
