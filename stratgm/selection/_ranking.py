"""Information criteria of one model, and topologies ranked by them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from stratgm._checks import non_negative, one_of, warn, whole_number
from stratgm._typing import Array
from stratgm.selection import _search
from stratgm.selection._criteria import CRITERIA
from stratgm.selection._data import Folding, TrainingData
from stratgm.selection._exhaustive import Enumeration
from stratgm.selection._final import final_fit
from stratgm.selection._fitting import fingerprint
from stratgm.selection._space import Space, as_mapping
from stratgm.selection._study import Study, Trial
from stratgm.selection._table import tabulate

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class TopologyRanking:
    """The result of `rank_topologies`: T distinct models, best first.

    Attributes
    ----------
    criterion : str
    results : pandas.DataFrame
        One row per model, with the options that gave it, "log_likelihood", "df" and every
        criterion.
    topologies : Boolean ndarray of shape (T, K, n, n)
        As the estimator's ``topology()``. For a model with no network, (T, K, coefficients).
    best_estimator : estimator
        The first model, fitted without shrinkage.
    n_fits : int
        How many problems were solved.
    """

    criterion: str
    topologies: Array = field(repr=False)
    best_estimator: Any = field(repr=False)
    n_fits: int
    _table: dict[str, Array] = field(repr=False)

    @property
    def results(self) -> pandas.DataFrame:
        import pandas

        return pandas.DataFrame(self._table)


def rank_topologies(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    params: Any = None,
    search: str = "path",
    criterion: str = "bic",
    gamma: float = 0.5,
    threshold: float = 0.0,
    keep: int | None = None,
    verbose: bool | None = None,
    **per_row: Any,
) -> TopologyRanking:
    """Collect topologies, refit each without shrinkage, and rank them by a criterion.

    This is the procedure of Songsiri (2010) for AR models, and with `StratifiedSEM` the
    exploratory SEM of Pruttiakaravanich (2016).

    Parameters
    ----------
    estimator : stratified estimator
        It is copied, never changed.
    X, y, **per_row
        As in the estimator's ``fit``.
    params : list of names, or dict from name to "auto" or a list of values, optional
        What else to vary, as in `Tuned`: ``{"lags": range(1, 8)}``, or ``["strength"]``.
    search : {"path", "exhaustive"}
        "path" traces the solutions along ``alpha`` adaptively, unless ``params`` lists its
        values. "exhaustive" tries every topology, the same at all vertices, which suits up to
        six variables; of the couplings it keeps only the Laplacian.
    criterion : {"bic", "aic", "aicc", "ebic", "kic", "kicc"}
    gamma : float, default 0.5
        Of the extended BIC.
    threshold : float, default 0
        Along the path, count only links whose weight in the network exceeds it, as in the
        estimator's ``topology``. It needs a network model with one vertex.
    keep : int, optional
        Report only this many models for each combination of the listed ``params``. An
        exhaustive search of maximum-likelihood fits then skips those that cannot be among them.
    verbose : bool, optional

    Returns
    -------
    TopologyRanking

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import StratifiedCovariance
    >>> from stratgm.selection import rank_topologies
    >>> chain = np.random.default_rng(0).normal(size=(500, 4)).cumsum(axis=1)
    >>> ranking = rank_topologies(StratifiedCovariance(), chain)
    >>> list(ranking.best_estimator.network().edges)
    [(0, 1), (1, 2), (2, 3)]
    """
    one_of("search", search, ("path", "exhaustive"))
    one_of("criterion", criterion, CRITERIA)
    keep = None if keep is None else whole_number("keep", keep)
    data = TrainingData(estimator, X, y, per_row)
    named: Mapping[str, Any] = {} if params is None else as_mapping(params, data)
    space = Space.of({"alpha": "auto", **named} if search == "path" else named, data)
    if search == "exhaustive" and (space.searched or "alpha" in named):
        name = "alpha" if "alpha" in named else space.searched[0]
        raise ValueError(
            f"search='exhaustive' cannot vary {name!r}: it has no alpha, and needs a list of "
            "values for any other name in params"
        )
    folding = Folding(data, space.lead_in(data))
    study = Study(folding, criterion, relax=True, gamma=non_negative("gamma", gamma))
    study.job.threshold = non_negative("threshold", threshold)
    has_zeros = hasattr(data.estimator, "zeros") and len(data.schema.graph) == 1
    if threshold and not (has_zeros and search == "path"):
        raise ValueError("threshold needs search='path' and a network model with one vertex")
    with study.backend._session():
        with study.running("ranking", verbose):
            if search == "path":
                _search.search(study, space)
            for point in space.combinations({}) if search == "exhaustive" else ():
                Enumeration(study, point).run(keep)
        model = final_fit(study, study.require_best())

    trials = _distinct(study.trials, [name for name in space.grids if name != "alpha"], keep)
    shape = study.require_best().outcomes[0].shape
    topologies = np.array([trial.outcomes[0].links(shape) for trial in trials])
    n_fits = int(sum(trial.total("n_fits") for trial in study.trials))
    return TopologyRanking(criterion, topologies, model, n_fits, tabulate(study, trials))


def _distinct(trials: list[Trial], names: list[str], keep: int | None) -> list[Trial]:
    """The trials in order of cost, without those that repeat an earlier one's refit."""
    seen: dict[Any, set[Any]] = {}
    kept = []
    for trial in sorted(trials, key=lambda trial: trial.cost):
        same = seen.setdefault(fingerprint([trial.point[name] for name in names]), set())
        key = trial.outcomes[0].key or id(trial)
        if key not in same and (keep is None or len(same) < keep):
            same.add(key)
            kept.append(trial)
    return kept


def information_criteria(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    relax: bool = False,
    gamma: float = 0.5,
    **per_row: Any,
) -> dict[str, float]:
    """Fit a copy of the estimator, and weigh its likelihood against its degrees of freedom.

    Parameters
    ----------
    estimator : stratified estimator
    X, y, **per_row
        As in the estimator's ``fit``.
    relax : bool, default False
        Whether to refit on the links and ties that the fit found, with no norm shrinking them.
    gamma : float, default 0.5
        Of the extended BIC.

    Returns
    -------
    dict
        "aic", "aicc", "bic", "ebic", "kic" and "kicc", with the "log_likelihood" of all
        "n_samples" and the "df" behind them.

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import StratifiedCovariance
    >>> from stratgm.selection import information_criteria
    >>> X = np.random.default_rng(0).normal(size=(100, 4))
    >>> information_criteria(StratifiedCovariance(), X)["df"]
    10.0
    """
    data = TrainingData(estimator, X, y, per_row)
    folding = Folding(data, data.lead_in({}))
    study = Study(folding, "bic", relax=bool(relax), gamma=non_negative("gamma", gamma))
    with study.running("fitting", False):
        (trial,) = study.evaluate([{}])
    if trial.error:
        raise ValueError(trial.error)
    (outcome,) = trial.outcomes
    if not outcome.converged:
        warn("the fit did not converge; raise max_iter", ConvergenceWarning)
    return trial.criteria | {
        "log_likelihood": outcome.log_likelihood,
        "df": float(outcome.freedom),
        "n_samples": outcome.n_samples,
    }
