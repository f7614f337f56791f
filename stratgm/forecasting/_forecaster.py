"""Covariance forecasts: an iterated EWMA, corrected by a stratified model of its residuals."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from stratgm import graphs
from stratgm._checks import positive, whole_number
from stratgm._memory import require_memory
from stratgm._progress import Progress
from stratgm._typing import Array
from stratgm.distributed._choose import count_jobs
from stratgm.estimators._base import estimator_class
from stratgm.forecasting import _filter
from stratgm.forecasting._history import ReturnHistory, as_rows, check_variation, read_history
from stratgm.forecasting._measures import judge, log_likelihood
from stratgm.forecasting._regimes import (
    DEFAULT_BINS,
    FeatureSpec,
    Regimes,
    describe_features,
    own_features,
)
from stratgm.forecasting._search import learn, make_split

HALFLIVES = ("volatility_halflife", "correlation_halflife", "size_halflife", "direction_halflife")
LEAST_BLOCK = 5  # rows between the cuts of the forward splits


@estimator_class
class CovarianceForecaster(BaseEstimator):
    """Forecast the covariance of the next row of a time series with mean zero, such as returns.

    An iterated EWMA (volatilities first, then the correlations of the standardised rows) gives a
    first forecast ``A A'`` and whitens each row. A stratified model learns the covariance C of the
    whitened rows in each regime, and the forecast is ``A C A'``. Its weights are chosen on forward
    splits of the training rows. The columns may be in any units.

    By default a regime is a pair of bins of two moving averages of the whitened rows: of their
    mean square ("size"), and of their mean over the columns ("direction").

    Parameters
    ----------
    graph : graph, optional
        Regimes of your own. The features are then its vertex labels, and are not binned.
    by : column name or position, or a list of them, optional
        The columns of X that hold your features, instead of ``features=``.
    bins : int, array of edges, or dict by feature name, default 8
        Quantile bins of each feature, as in `stratgm.graphs.Binner`; 8 for those that a dict
        leaves out.
    keep_builtin : bool, default False
        Use size and direction beside your features, which otherwise replace them.
    volatility_halflife, correlation_halflife : float, default 63 and 250
        Of the iterated EWMA, in rows.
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
    regime_ : label
        The regime behind that forecast.
    level_ : ndarray of shape (K,)
    model_ : StratifiedCovariance
        The whitened rows of regime k have the covariance ``level_[k] * model_.covariance_[k]``.
    graph_ : Graph
    bin_edges_ : dict of str to ndarray
    best_params_ : dict
        For "level" and "shape" (which is ``model_``): "strength", and "prior_rows", the weight in
        each regime of the belief that the iterated EWMA needs no correction.
    search_results_ : list of dict
        Each candidate's "stage", "strength", "prior_rows" and held-out "loss".
    warmup_ : int
        ``warmup``, or more if a column was still all zero by then.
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
    """

    graph: Any = None
    _: KW_ONLY
    by: Any = None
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
        *("graph_", "model_", "level_", "bin_edges_", "best_params_"),
        *("search_results_", "warmup_", "variables_", "n_features_in_", "n_rows_seen_"),
        *("covariance_", "_names", "_features", "_first_state", "_first_row"),
        *("_first_row_recurs", "_state", "_vertex", "_last_date"),
    )
    _stored_if_set: ClassVar[tuple[str, ...]] = ("feature_names_in_",)

    def fit(self, X: Any, y: Any = None, *, features: Any = None) -> Self:
        """Learn the regimes from a history, and get ready to forecast the row after it.

        Parameters
        ----------
        X : array or data frame of shape (T, n), in time order
        y : ignored
        features : array or data frame of shape (T,) or (T, m), optional
            Row t holds what is known once row t of X is, and sets the regime of row t + 1.
        """
        halflives = self._checked_options()
        history = read_history(X, features, self.by, None)
        table, rows = history.table, history.X
        variables = list(range(rows.shape[1])) if table.names is None else table.names
        warmup = self._warmup_for(rows, variables)
        graph = None if self.graph is None else graphs.as_graph(self.graph)
        spec = describe_features(history.features, graph, self.keep_builtin)
        own = own_features(history.features, graph, spec, len(rows))

        first = state = _filter.start((rows[:warmup] ** 2).mean(axis=0), halflives)
        residuals, builtin = np.empty_like(rows), np.empty((len(rows), len(_filter.FEATURES)))
        for part, steps in _filter.run(first, rows):
            residuals[part], builtin[part], state = steps.residuals, steps.features, steps.state
        known = _joined(builtin, own, spec)
        # A row is paired with the features of the row before it.
        residuals, before = residuals[warmup:], known[warmup - 1 : -1]

        def regimes_of(n_rows: int) -> Regimes:
            if graph is not None:
                return Regimes(graph, {})
            return Regimes.from_features(before[:n_rows], spec["factors"], self.bins)

        regimes = regimes_of(len(before))
        self._check_size(len(regimes.graph), *rows.shape)
        cuts = np.linspace(0, len(before), self.n_splits + 2).astype(int)[1:]
        splits = [
            make_split(residuals[:end], before[:end], regimes_of(cut), cut)
            for cut, end in zip(cuts[:-1], cuts[1:], strict=True)
        ]
        whole = make_split(residuals, before, regimes, len(before))
        with Progress("tuning", self.verbose) as progress:
            learnt = learn(splits, whole, variables, self.n_jobs, progress)

        self.level_, self.model_, self.search_results_, self.best_params_ = learnt
        self.graph_, self.bin_edges_, self.warmup_ = regimes.graph, regimes.bin_edges, warmup
        self.variables_, self.n_features_in_ = variables, table.width
        self.__dict__.pop("feature_names_in_", None)
        if table.all_names is not None and all(isinstance(n, str) for n in table.all_names):
            self.feature_names_in_ = np.array(table.all_names, dtype=object)
        self._names, self._features, self._first_state = table.names, spec, first
        self._first_row = rows[0].copy()
        self._first_row_recurs = bool(not rows[0].any() or (rows[1:] == rows[0]).all(axis=1).any())
        self.n_rows_seen_ = 0
        self._move_to(state, steps.roots[-1], int(regimes.locate(known[-1:])[0]), history)
        return self

    def predict(self, X: Any, *, features: Any = None, restart: bool | None = None) -> Array:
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

        Returns
        -------
        ndarray of shape (T, n, n)
        """
        history = self._read(X, features)
        n_rows, n = history.X.shape
        what = f"{n_rows:,} forecasts of {n:,} variables"
        require_memory(8.0 * n_rows * n * n, what, "Alternate predict and update on fewer rows.")
        forecasts = np.empty((n_rows, n, n))
        for rows, steps, vertex in self._run(history, self._restarts(history, restart)):
            forecasts[rows] = self._forecasts(steps.roots[1:], vertex[1:])
        return forecasts

    def update(self, X: Any, *, features: Any = None) -> Self:
        """Take in the next row, of shape (n,), or the next rows, and renew ``covariance_``.

        The cost does not depend on the length of the history. The regimes' covariances and bins
        stay as they are; `fit` learns them anew.
        """
        history = self._read(*as_rows(X, features))
        for _, steps, vertex in self._run(history, restart=False):
            last = steps.state, steps.roots[-1], int(vertex[-1])
        self._move_to(*last, history)
        return self

    def score_samples(self, X: Any, *, features: Any = None, restart: bool | None = None) -> Array:
        """The Gaussian log-likelihood of each row under the forecast made before it, shape (T,).

        The arguments are those of `predict`.
        """
        history = self._read(X, features)
        loss = np.empty(len(history.X))
        for rows, steps, vertex in self._run(history, self._restarts(history, restart)):
            loss[rows] = judge(self._forecasts(steps.roots[:-1], vertex[:-1]), history.X[rows])[0]
        return log_likelihood(loss, len(self.variables_))

    def score(
        self, X: Any, y: Any = None, *, features: Any = None, restart: bool | None = None
    ) -> float:
        """The mean of `score_samples`."""
        return float(self.score_samples(X, features=features, restart=restart).mean())

    @property
    def regime_(self) -> Any:
        check_is_fitted(self)
        return self.graph_.labels[self._vertex]

    def _checked_options(self) -> list[float]:
        """Refuse bad options, and return the half-lives."""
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
        first_move = (rows != 0).argmax(axis=0)
        if len(rows) <= first_move.max() + needed:
            raise ValueError(
                f"column {variables[first_move.argmax()]!r} of X is zero until row "
                f"{first_move.max()}, which leaves too few rows to learn from; remove it"
            )
        return int(max(self.warmup, first_move.max() + 1))

    def _check_size(self, n_regimes: int, n_rows: int, n: int) -> None:
        if self.graph is None and n_regimes > 20 * n_rows:
            raise ValueError(
                f"the features' bins make {n_regimes:,} regimes for {n_rows:,} rows; "
                "use fewer features, or lower bins"
            )
        what = f"tuning {n_regimes:,} regimes of {n:,} variables"
        n_bytes = 8.0 * 12 * (self.n_splits + 1) * n_regimes * n * n
        require_memory(n_bytes, what, "Lower bins, and check that X has one column per variable.")

    def _read(self, X: Any, features: Any) -> ReturnHistory:
        check_is_fitted(self)
        history = read_history(X, features, self.by, self._names)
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
        if not np.array_equal(history.X[0], self._first_row):
            return False
        if history.dates is not None and self._last_date is not None:
            return bool(history.dates[0].value <= self._last_date)
        if self._first_row_recurs:
            raise ValueError(
                "X begins like the training rows, but with a row that could well occur again; "
                "pass restart=True if X repeats them, or restart=False if it follows them"
            )
        return True

    def _run(
        self, history: ReturnHistory, restart: bool
    ) -> Iterator[tuple[slice, _filter.Steps, Array]]:
        """Each chunk of rows, its filter steps, and the vertex that goes with each of its roots."""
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
        for rows, steps in _filter.run(state, history.X):
            known = _joined(steps.features, own[rows], self._features)
            vertex = np.concatenate([[previous], regimes.locate(known)])
            previous = vertex[-1]
            yield rows, steps, vertex

    def _forecasts(self, roots: Array, vertex: Array) -> Array:
        covariances = self.level_[vertex, None, None] * self.model_.covariance_[vertex]
        covariances[vertex < 0] = np.eye(len(self.variables_))  # no regime before the first row
        return _filter.colour(roots, covariances)

    def _move_to(
        self, state: _filter.State, root: Array, vertex: int, history: ReturnHistory
    ) -> None:
        self._state, self._vertex = state, vertex
        self._last_date = None if history.dates is None else int(history.dates[-1].value)
        self.n_rows_seen_ += len(history.X)
        self.covariance_ = self._forecasts(root[None], np.array([vertex]))[0]


def _joined(builtin: Array, own: Array, spec: FeatureSpec) -> Array:
    return np.column_stack([builtin, own]) if spec["builtin"] else own
