"""Regularization paths."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning

from stratgm._checks import listing, warn, whole_number
from stratgm._typing import Array
from stratgm.selection._data import Folding, TrainingData
from stratgm.selection._fitting import count_links
from stratgm.selection._ranges import Scales
from stratgm.selection._space import check_name, numbers
from stratgm.selection._study import Study, Trial
from stratgm.selection._tracing import DEPTH, Trace


@dataclass(frozen=True, eq=False)
class RegularizationPath:
    """The result of `regularization_path`: fits at A values, from the largest to the smallest.

    The figures of a fit that failed are NaN.

    Attributes
    ----------
    param : str
    values : ndarray of shape (A,)
    weights : ndarray of shape (A, K, n, n)
        The weight of the link from j to i at [a, k, i, j], as in the estimator's ``network``.
        For a model with no network, (A, K, coefficients): their values, or with several outputs
        their norms.
    n_links : ndarray of shape (A, K)
    log_likelihood : ndarray of shape (A,)
        The mean per sample, on the rows that were fitted.
    objective, link_norm : ndarray of shape (A,)
        In the solver's units. The trade-off curve is ``objective - alpha * link_norm`` against
        ``link_norm``.
    vertices, variables : list
    directed : bool
        False if ``weights[a, k]`` is a symmetric matrix.
    """

    param: str
    values: Array
    weights: Array = field(repr=False)
    n_links: Array = field(repr=False)
    log_likelihood: Array = field(repr=False)
    objective: Array = field(repr=False)
    link_norm: Array = field(repr=False)
    vertices: list[Any] = field(repr=False)
    variables: list[Any] = field(repr=False)
    directed: bool = field(repr=False)

    @property
    def topologies(self) -> Array:
        """Which links each fit has: Booleans with the shape of ``weights``."""
        return np.abs(self.weights) > 0


def regularization_path(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    param: str = "alpha",
    values: Any = 20,
    adaptive: bool = False,
    verbose: bool | None = None,
    **per_row: Any,
) -> RegularizationPath:
    """Fit a model along one penalty, each fit starting from the one before.

    Parameters
    ----------
    estimator : stratified estimator
        It is copied, never changed.
    X, y, **per_row
        As in the estimator's ``fit``.
    param : str, default "alpha"
        Any penalty: also "strength", "strength.FACTOR", "ridge" or "trace".
    values : int or list of numbers, default 20
        The values, or how many to space logarithmically over a range from the data. That of
        ``alpha`` starts where no link is left, and goes down by a factor of 1,000.
    adaptive : bool, default False
        Place at most ``values`` alphas where the trade-off curve is least certain, as in
        Songsiri (2010), and stop once it is known to a thousandth of its height.
    verbose : bool, optional

    Returns
    -------
    RegularizationPath

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import StratifiedCovariance
    >>> from stratgm.selection import regularization_path
    >>> X = np.random.default_rng(0).normal(size=(200, 4)).cumsum(axis=1)
    >>> path = regularization_path(StratifiedCovariance(), X, values=10)
    >>> path.weights.shape, int(path.n_links[0, 0])
    ((10, 1, 4, 4), 0)
    """
    data = TrainingData(estimator, X, y, per_row)
    check_name(param, data, "param")
    if param in data.internals.summary_options:
        raise ValueError(f"param must be a penalty, not {param!r}; compare its values with Tuned")
    is_count = isinstance(values, int | np.integer)
    if adaptive and (param != "alpha" or not is_count):
        raise ValueError("adaptive=True chooses alphas, so it needs param='alpha' and a count")
    grid = [] if is_count else numbers("values", values)
    study = Study(Folding(data, data.lead_in({})), "likelihood", keep_weights=True)
    study.expected = whole_number("values", values, 2) if is_count else len(grid)
    with study.running("path", verbose):
        trace = Trace(study, {})
        if is_count:
            scales = Scales(data.estimator, study.folding.whole({}))
            if adaptive:
                trace.follow(scales.alpha_max, int(values))
                grid = sorted(trace.trials, reverse=True)
            elif param == "alpha":
                grid = (trace.find_top(scales.alpha_max) * np.geomspace(1, DEPTH, values)).tolist()
            else:
                span = scales.range(param)
                grid = np.geomspace(span.high, span.low, values).tolist()
        trials = study.evaluate([{param: float(value)} for value in grid], chained=True)
    return _assemble(study, param, trials)


def _assemble(study: Study, param: str, trials: list[Trial]) -> RegularizationPath:
    best, data = study.require_best().outcomes[0], study.folding.data
    if failed := [trial for trial in trials if trial.error]:
        shown = listing((trial.point[param] for trial in failed), len(failed))
        message = f"the fits at {param} {shown} failed, so their figures are NaN: {failed[0].error}"
        warn(message, FitFailedWarning)
    outcomes = [trial.outcomes[0] for trial in trials]
    if slow := [trial.point[param] for trial in trials if not trial.outcomes[0].converged]:
        message = f"the fits at {param} {listing(slow, len(slow))} did not converge; raise max_iter"
        warn(message, ConvergenceWarning)
    blank = np.full(best.shape, np.nan)
    weights = np.array([blank if o.error else o.weights for o in outcomes])
    n_links = np.array([count_links(data.estimator, fit) for fit in weights], dtype=float)
    n_links[[bool(outcome.error) for outcome in outcomes]] = np.nan
    return RegularizationPath(
        param,
        np.array([trial.point[param] for trial in trials]),
        weights,
        n_links,
        np.array([outcome.log_likelihood / outcome.n_samples for outcome in outcomes]),
        np.array([outcome.objective for outcome in outcomes]),
        np.array([outcome.link_norm for outcome in outcomes]),
        list(data.schema.graph.labels),
        data.variables(),
        not data.internals.is_undirected,
    )
