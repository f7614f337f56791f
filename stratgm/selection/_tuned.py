"""`Tuned`: an estimator that chooses its own penalties."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import non_negative, one_of, positive, warn
from stratgm.selection._criteria import CRITERIA
from stratgm.selection._data import Folding, TrainingData, checked_arguments, make_splits
from stratgm.selection._final import final_fit
from stratgm.selection._search import edges, search
from stratgm.selection._space import Space
from stratgm.selection._study import Study
from stratgm.selection._table import tabulate

if TYPE_CHECKING:
    import pandas

LOOSEST_TOL = 1e-4
# These would fit the best estimator anew, or belong to it alone.
NOT_DELEGATED = ("fit", "partial_fit", "set_", "get_metadata")


class EdgeWarning(UserWarning):
    """The best value of a parameter is at an end of the values that were tried."""


class Tuned(MetaEstimatorMixin, BaseEstimator):
    """A stratified estimator with its penalties chosen from the data.

    Once fitted it stands in for ``best_estimator_``: ``score``, ``predict``, ``at`` and the other
    methods and fitted attributes are that estimator's.

    Parameters
    ----------
    estimator : stratified estimator
        It is copied, never changed. Its ``backend`` and ``n_jobs`` run the folds and candidates.
    params : list of names, or dict from name to "auto" or a list of values, optional
        What to tune; by default ``strength``, for each factor of a product graph, and the
        ``alpha`` of a network model. "strength.FACTOR" names one factor. Every combination of
        the listed values is tried, and at each the other names are searched over ranges that
        come from the data.
    criterion : {"likelihood", "aic", "aicc", "bic", "ebic", "kic", "kicc"}
        The log-likelihood of held-out rows, or an information criterion on all rows.
    cv : int, scikit-learn splitter or list of (train, test) row numbers, default 5
    split : {"auto", "random", "blocked", "forward"}
        How ``cv`` folds are made. "auto" shuffles independent rows within each vertex, and holds
        out stretches of a time series. "forward" fits only to rows before those held out.
    relax : bool, optional
        Whether to refit each candidate on the links and ties that it found, with no norm
        shrinking them. By default true for the information criteria only.
    gamma : float, default 0.5
        Of the extended BIC.
    search_tol : float, optional
        The ``tol`` of the candidates' fits. By default the estimator's for an information
        criterion, and looser for held-out likelihood.
    random_state : int, generator or None, default 0
        Shuffles the folds.
    verbose : bool, optional
        By default a long search shows a progress bar in a terminal or notebook.

    Attributes
    ----------
    best_estimator_ : estimator
        Fitted to all of X.
    best_params_ : dict
        Arguments for ``set_params``. With ``relax`` they are those that found the topology.
    best_score_ : float
        The mean held-out log-likelihood per sample, or the information criterion.
    best_index_ : int
        The best row of ``results_``.
    results_ : pandas.DataFrame
        One row per candidate: a column for each tuned name, then "score", "rank" and more.
        Candidates that failed have the "status" "failed", and the reason in "message".
    param_names_ : list of str
        The columns of ``results_`` that hold parameters.
    n_splits_ : int

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import StratifiedCovariance, Tuned, graphs
    >>> rng = np.random.default_rng(0)
    >>> regime = rng.integers(20, size=400)
    >>> X = rng.normal(size=(400, 3)).cumsum(axis=1) * (1 + regime[:, None] / 10)
    >>> tuned = Tuned(StratifiedCovariance(graphs.path(20))).fit(X, strata=regime)
    >>> sorted(tuned.best_params_)
    ['alpha', 'strength']
    >>> tuned.at(4).covariance.shape
    (3, 3)
    """

    _stored: ClassVar[tuple[str, ...]] = (
        *("best_estimator_", "best_params_", "best_index_", "best_score_", "param_names_"),
        *("n_splits_", "_table"),
    )

    def __init__(
        self,
        estimator: Any,
        params: Any = None,
        *,
        criterion: str = "likelihood",
        cv: Any = 5,
        split: str = "auto",
        relax: bool | None = None,
        gamma: float = 0.5,
        search_tol: float | None = None,
        random_state: Any = 0,
        verbose: bool | None = None,
    ) -> None:
        self.estimator, self.params, self.criterion = estimator, params, criterion
        self.cv, self.split, self.relax, self.gamma = cv, split, relax, gamma
        self.search_tol, self.random_state, self.verbose = search_tol, random_state, verbose

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        strata: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        X_val: Any = None,
        **per_row: Any,
    ) -> Self:
        """Search, and fit the best candidate.

        Parameters
        ----------
        X, y, strata, sample_weight, **per_row
            As in the estimator's ``fit``, which for a time series has ``series`` and ``time``.
        groups : array of N labels, optional
            For a splitter in ``cv`` that needs them.
        X_val : optional
            A validation set to use instead of folds, with ``y_val``, ``strata_val`` and so on.
            It only scores: ``best_estimator_`` is fitted to X.
        """
        self._check_options()
        held_out = {n[:-4]: per_row.pop(n) for n in list(per_row) if n.endswith("_val")}
        data = TrainingData(
            self.estimator, X, y, per_row | {"strata": strata, "sample_weight": sample_weight}
        )
        space = Space.of(self.params, data)
        folding = self._folding(data, space, groups, X_val, held_out)
        relax = not folding.is_held_out if self.relax is None else self.relax
        tol = self.search_tol
        if tol is None and folding.is_held_out:
            tol = max(data.estimator.tol, min(LOOSEST_TOL, 0.3 / len(data.rows)))
        study = Study(folding, self.criterion, relax=relax, gamma=self.gamma, tol=tol)
        with study.backend._session():
            with study.running("tuning", self.verbose):
                best = search(study, space)
            self.best_estimator_ = final_fit(study, best)

        self._table = tabulate(study, study.trials)
        self.best_params_ = study.options(best.point)
        self.best_index_ = study.trials.index(best)
        self.best_score_ = float(self._table["score"][self.best_index_])
        self.param_names_ = list(self._table)[: list(self._table).index("score")]
        self.n_splits_ = len(best.outcomes) * folding.is_held_out
        for note in edges(study, space, best):
            warn(note, EdgeWarning)
        if self._table["status"][self.best_index_] != "ok":
            message = "the best candidate's fits did not converge; raise the estimator's max_iter"
            warn(message, ConvergenceWarning)
        return self

    @property
    def results_(self) -> pandas.DataFrame:
        import pandas

        check_is_fitted(self)
        return pandas.DataFrame(self._table)

    def score(self, X: Any, y: Any = None, *, strata: Any = None, **per_row: Any) -> float:
        """The ``score`` of ``best_estimator_``."""
        check_is_fitted(self)
        return self.best_estimator_.score(X, y, strata=strata, **per_row)

    def _check_options(self) -> None:
        one_of("criterion", self.criterion, ("likelihood", *CRITERIA))
        non_negative("gamma", self.gamma)
        if self.search_tol is not None:
            positive("search_tol", self.search_tol)
        if not (self.relax is None or isinstance(self.relax, bool | np.bool_)):
            raise ValueError(f"relax must be True, False or None, not {self.relax!r}")

    def _folding(
        self, data: TrainingData, space: Space, groups: Any, X_val: Any, held_out: dict[str, Any]
    ) -> Folding:
        lead_in = space.lead_in(data)
        if X_val is None and (given := [n for n, value in held_out.items() if value is not None]):
            raise ValueError(f"{given[0]}_val is given without X_val")
        if self.criterion != "likelihood":
            if X_val is not None or groups is not None:
                raise ValueError(
                    f"criterion={self.criterion!r} holds no rows out, so it has no use for X_val "
                    "or groups; use criterion='likelihood'"
                )
            if "center" in space.grids:
                raise ValueError("information criteria do not count means, so center needs folds")
            return Folding(data, lead_in)
        if X_val is None:
            splits = make_splits(data, self.cv, self.split, groups, lead_in, self.random_state)
            return Folding(data, lead_in, splits)
        if groups is not None:
            raise ValueError("X_val replaces the folds, so it has no use for groups; drop either")
        y_val = held_out.pop("y", None)
        if y_val is None and isinstance(data.per_row.get("y"), str):
            y_val = data.per_row["y"]
        arguments = checked_arguments(data.estimator, X_val, y_val, held_out, "_val")
        folding = Folding(data, lead_in, validation=(X_val, arguments))
        folding.folds({})  # refuses a bad validation set now, and not candidate by candidate
        return folding

    def __getattr__(self, name: str) -> Any:
        """Offer the public methods and fitted attributes of the best estimator."""
        state = self.__dict__
        if not name.startswith(("_", *NOT_DELEGATED)) and "estimator" in state:
            best = state.get("best_estimator_")
            if name.endswith("_") and best is None:
                raise NotFittedError(f"this Tuned has no {name} yet: call fit first")
            if name.endswith("_") or name not in vars(state["estimator"]):
                found = getattr(clone(state["estimator"]) if best is None else best, name, self)
                if found is not self:
                    return found
        raise AttributeError(f"'Tuned' object has no attribute {name!r}")

    def __dir__(self) -> list[str]:
        inner = dir(self.__dict__.get("best_estimator_", self.estimator))
        options = vars(self.estimator)
        offered = (n for n in inner if not n.startswith(("_", *NOT_DELEGATED)) and n not in options)
        return sorted({*super().__dir__(), *offered})

    def __sklearn_is_fitted__(self) -> bool:
        return "_table" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        return copy.deepcopy(get_tags(self.estimator))
