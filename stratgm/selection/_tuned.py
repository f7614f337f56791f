"""`Tuned`: an estimator that chooses its own penalties."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import non_negative, one_of, positive, recording, warn
from stratgm.selection._criteria import CRITERIA
from stratgm.selection._data import Folding, GivenCovariances, TrainingData
from stratgm.selection._final import final_fit
from stratgm.selection._opening import Splitting, opened
from stratgm.selection._routing import with_inner_requests, without_aliases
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

    It is for prediction. The network that predicts best has many false links, so they are not
    findings; `NetworkDiscovery` reports links at a stated error rate.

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

    # What `set_fit_request` and its like accept, beyond the names in the methods' signatures.
    __metadata_request__fit: ClassVar = dict.fromkeys(
        ("series", "time", "y_val", "strata_val", "sample_weight_val", "series_val", "time_val")
    )
    __metadata_request__score: ClassVar = dict.fromkeys(("sample_weight", "series", "time"))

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

    @recording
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
            X may be Parquet files or a Ray Dataset.
        groups : array of N labels, optional
            For a splitter in ``cv`` that needs them.
        X_val : optional
            A validation set to use instead of folds, with ``y_val``, ``strata_val`` and so on.
            It only scores: ``best_estimator_`` is fitted to X.
        """
        self._check_options()
        per_row |= {"strata": strata, "sample_weight": sample_weight, "groups": groups}
        per_row = without_aliases(self, "fit", per_row | {"X_val": X_val})
        groups, X_val = per_row.pop("groups", None), per_row.pop("X_val", None)
        held_out = {n[:-4]: per_row.pop(n) for n in list(per_row) if n.endswith("_val")}
        options = self.criterion, self.cv, self.split, self.random_state
        splitting = Splitting(*options, groups, X_val, held_out)
        splitting.check()
        with opened(self.estimator, X, y, per_row, self.params, splitting) as data:
            space = self._space(data)
            return self._tune(space, splitting.folding(data, space.lead_in(data)))

    @recording
    def fit_covariances(
        self, covariances: Any, counts: Any, *, variables: Any = None, ddof: int = 0
    ) -> Self:
        """Search by an information criterion, given covariance matrices and sample sizes.

        The arguments are those of the estimator's ``fit_covariances``.
        """
        self._check_options()
        if self.criterion == "likelihood":
            raise ValueError(
                "covariance matrices have no rows to hold out; give Tuned an information "
                "criterion, such as criterion='ebic'"
            )
        data = GivenCovariances(self.estimator, covariances, counts, variables, ddof)
        return self._tune(self._space(data), Folding(data))

    def _space(self, data: TrainingData) -> Space:
        space = Space.of(self.params, data)
        if "center" in space.grids and self.criterion != "likelihood":
            raise ValueError("information criteria do not count means, so center needs folds")
        if "series" in space.grids.get("center", ()) and len(space.grids["center"]) > 1:
            raise ValueError(
                "center='series' also centres the held-out rows, so its score cannot be compared "
                "with the others'; set it on the estimator"
            )
        return space

    def _tune(self, space: Space, folding: Folding) -> Self:
        data = folding.data
        relax = not folding.is_held_out if self.relax is None else self.relax
        tol = self.search_tol
        if tol is None and folding.is_held_out:
            tol = max(data.estimator.tol, min(LOOSEST_TOL, 0.3 / data.n_rows))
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
        per_row = without_aliases(self, "score", per_row | {"strata": strata})
        return self.best_estimator_.score(X, y, **per_row)

    def get_metadata_routing(self) -> Any:
        """What the estimator and the splitter request, unless this object was told otherwise."""
        return with_inner_requests(super().get_metadata_routing(), self.estimator, self.cv)

    def _check_options(self) -> None:
        one_of("criterion", self.criterion, ("likelihood", *CRITERIA))
        non_negative("gamma", self.gamma)
        if self.search_tol is not None:
            positive("search_tol", self.search_tol)
        if not (self.relax is None or isinstance(self.relax, bool | np.bool_)):
            raise ValueError(f"relax must be True, False or None, not {self.relax!r}")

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
