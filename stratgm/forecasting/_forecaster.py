"""The forecaster's interface: its options, and the state that it keeps between calls.

`_learnt` or `_filter` is its first stage, `_regimes` its second, and `_stream` runs both.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import KW_ONLY, fields
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from stratgm import graphs
from stratgm._checks import one_of, positive, recorded_warnings, recording, whole_number
from stratgm._memory import require_memory
from stratgm._progress import Progress
from stratgm._typing import Array
from stratgm.data._inputs import as_frame, by_columns
from stratgm.distributed._choose import count_jobs
from stratgm.estimators._base import estimator_class
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.forecasting import _filter, _learnt, _regimes, _risk, _warmup
from stratgm.forecasting._history import ReturnHistory, as_rows, read_history
from stratgm.forecasting._learnt._assets import tie_assets, vertices_of
from stratgm.forecasting._learnt._volatility import FEATURES
from stratgm.forecasting._measures import judge, log_likelihood
from stratgm.forecasting._regimes import _features, _search, _supported
from stratgm.forecasting._stream import AFTER, BEFORE, Chunk, Position, Stream
from stratgm.forecasting._universe import ColumnChange, Universe, check_columns

BASES = ("auto", "ewma")
HALFLIVES = ("volatility_halflife", "correlation_halflife", "size_halflife", "direction_halflife")
INACTIVE = 21  # rows without an observation, after which a column counts as delisted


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
    bins: Any = _features.DEFAULT_BINS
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
    warnings_ = cast(Sequence[str], ())  # for older files; an annotation would make it an option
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
        rows, variables = history.X, history.variables
        warmup = _warmup.warmup_of(rows, variables, self.warmup, self.n_splits, borrows=is_learnt)
        graph = None if self.graph is None else graphs.as_graph(self.graph)
        spec = _features.describe_features(history.features, graph, self.keep_builtin)
        own = _features.own_features(history.features, graph, spec, len(rows))
        options = _regimes.RegimeOptions(
            graph, spec["factors"], self.bins, self.n_splits, is_learnt
        )

        with Progress("fitting", self.verbose) as progress:
            if is_learnt:
                ties, vertex_of = tie_assets(self.assets, variables, self.asset_strength)
                assets = ties, vertices_of(variables, vertex_of)
                stage = _learnt.fit(rows, halflives, warmup, assets, self.n_jobs, progress)
            else:
                stage = _filter.fit(rows, halflives, warmup)
            first, state, residuals, builtin = stage
            known = _features.all_features(builtin, own, spec)
            # A row is paired with the features of the row before it.
            used = warmup + np.flatnonzero(~np.isnan(residuals[warmup:]).all(axis=1))
            search = _search.Search(self.n_jobs, progress)
            regimes, level, shape = _regimes.learn(
                residuals[used], known[used - 1], options, variables, search
            )

        for name in ("model_", *self._stored_if_set):
            self.__dict__.pop(name, None)
        self.level_, self._shape_, self.warmup_ = level, shape, warmup
        self.search_results_, self.best_params_ = search.tried, search.best
        self.graph_, self.bin_edges_ = regimes.graph, regimes.bin_edges
        if is_learnt:
            counts = np.bincount(regimes.locate(known[used - 1]), minlength=len(level))
            self._universe = Universe(
                vertex_of=vertex_of,
                fitted=variables,
                positions=np.arange(len(variables)),
                counts=counts,
            )
        self._name_columns(history)
        self._features, self._first_state, self._first_row = spec, first, rows[0].copy()
        self._first_row_recurs, self.n_rows_seen_ = history.first_row_recurs, 0
        self.warnings_ = recorded_warnings()
        self._move_to(Position(state, int(regimes.locate(known[-1:])[0])), history)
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
        chunks = self._stream(history, restart, horizon, AFTER)
        return (pair for rows, _, S in chunks for pair in zip(positions[rows], S, strict=True))

    def forecast(self, horizon: int = 1) -> Array:
        """The covariance of the sum of the next ``horizon`` rows, shape (n, n).

        Volatilities revert to their means along the way, and the regime's correction fades. The
        recent correlation of successive rows is allowed for.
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

        ``weights`` may also have a row for each row of X: what is held after it. The other
        arguments are those of `predict`.
        """
        self._require_learnt("predict_risk")
        history = self._history_of(X, features)
        index = X.index if isinstance(X, pd.DataFrame) else None
        if (
            isinstance(weights, pd.DataFrame)
            and index is not None
            and not index.equals(weights.index)
        ):
            raise ValueError("weights and X have different indexes; align them, or pass an array")
        held = _risk.read_weights(weights, self.variables_, len(history.X))[history.order]
        found = [
            _risk.measures(held[rows], roots, covariances, self._state["tails"], confidence)
            for rows, roots, covariances in self._stream(history, restart, horizon, AFTER)
        ]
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
        check_is_fitted(self)
        moved, frame = copy(self), as_frame(X)  # so that refused rows change nothing
        if change_columns:
            moved._change_columns(X, features)
        elif hasattr(self, "_universe") and self._names is not None and frame is not None:
            others = [*getattr(self, "feature_names_in_", ()), *by_columns(self.by)]
            check_columns(list(frame.columns), self.variables_, others)
        history = moved._history_of(X, features)
        moved._move_to(moved._engine.end(moved._start(history, restart=False), history), history)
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
        return pd.DataFrame(coefficients, self.variables_, FEATURES, copy=True)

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
        _warmup.least_rows(self.warmup, self.n_splits)
        count_jobs(self.n_jobs)
        if not isinstance(self.keep_builtin, bool | np.bool_):
            raise ValueError(f"keep_builtin must be True or False, not {self.keep_builtin!r}")
        return [positive(name, getattr(self, name)) for name in HALFLIVES]

    def _require_learnt(self, what: str, error: type[Exception] = ValueError) -> None:
        check_is_fitted(self)
        if not _learnt.is_learnt(self._state):
            raise error(f"{what} needs the learnt first stage; fit with base='auto'")

    def _name_columns(self, history: ReturnHistory) -> None:
        table = history.table
        self.variables_, self._names, self.n_features_in_ = (
            history.variables,
            table.names,
            table.width,
        )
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
        change = ColumnChange(self._universe, self.variables_, history.variables)
        self._name_columns(history)
        self._state: _learnt.State = change.state(self._state)
        self._first_state, self._universe = change.state(self._first_state), change.universe
        self._first_row = change.values(self._first_row, np.nan)
        self.covariance_ = self._latest(1)[1][0]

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

    @property
    def _engine(self) -> Stream:
        shapes = None if self._shape_ is None else self._shape_.covariance_
        universe = getattr(self, "_universe", None)
        columns = np.arange(len(self.variables_)) if universe is None else universe["positions"]
        regimes = _features.Regimes(self.graph_, self.bin_edges_)
        return Stream(regimes, self._features, self.level_, shapes, columns)

    def _start(self, history: ReturnHistory, restart: bool | None) -> Position:
        if restart is None:
            restart = history.begins_again(self._first_row, self._first_row_recurs, self._last_date)
        elif not isinstance(restart, bool | np.bool_):
            raise ValueError(f"restart must be True, False or None, not {restart!r}")
        if restart:
            return Position(self._first_state, -1)
        history.check_follows(self._last_date)
        history.check_units(self.covariance_)
        return Position(self._state, self._vertex)

    def _stream(
        self, history: ReturnHistory, restart: bool | None, horizon: int, times: slice
    ) -> Iterator[Chunk]:
        horizon = self._checked_horizon(horizon)
        return self._engine.forecasts(self._start(history, restart), history, times, horizon)

    def _latest(self, horizon: int) -> tuple[Array, Array]:
        return self._engine.at(Position(self._state, self._vertex), self._checked_horizon(horizon))

    def _checked_horizon(self, horizon: int) -> int:
        if (horizon := whole_number("horizon", horizon)) > 1:
            self._require_learnt("a horizon above 1")
        return horizon

    def _move_to(self, position: Position, history: ReturnHistory) -> None:
        self._state, self._vertex = position
        self._last_date: int | None = (
            None if history.dates is None else int(history.dates[-1].value)
        )
        self.n_rows_seen_ += len(history.X)
        self.covariance_ = self._latest(1)[1][0]
