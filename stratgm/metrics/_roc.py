"""True against false positives as the penalty falls."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from stratgm._checks import non_negative
from stratgm._typing import Array
from stratgm.metrics._topology import topology_scores

PATH = np.geomspace(1.0, 0.01, 30)  # shares of alpha_max


@dataclass(frozen=True, eq=False)
class RocCurve:
    """One point per estimate, in the order given.

    Attributes
    ----------
    false_positive_rate, true_positive_rate : ndarray
    alphas : ndarray, or None if the estimates were given
    """

    false_positive_rate: Array
    true_positive_rate: Array
    alphas: Array | None = None

    @property
    def area(self) -> float:
        """The area under straight lines through the points, from (0, 0) to (1, 1)."""
        order = np.lexsort((self.true_positive_rate, self.false_positive_rate))
        x, y = self.false_positive_rate[order], self.true_positive_rate[order]
        return float(np.trapezoid(np.r_[0.0, y, 1.0], np.r_[0.0, x, 1.0]))


def roc_curve(truth: Any, estimates: Iterable[Any], *, directed: bool | None = None) -> RocCurve:
    """The rates of a sequence of fitted models or topologies, as `topology_scores` takes them.

    Examples
    --------
    >>> truth = [[0, 1], [0, 0]]
    >>> roc_curve(truth, [[[0, 0], [0, 0]], truth, [[0, 1], [1, 0]]]).area
    1.0
    """
    scores = [topology_scores(truth, estimate, directed=directed) for estimate in estimates]
    if not scores:
        raise ValueError("there are no estimates to make a curve of")
    rates = np.array([(s.false_positive_rate, s.true_positive_rate) for s in scores])
    if np.isnan(rates).any():
        raise ValueError("truth must have both links and absent links for a ROC curve")
    return RocCurve(rates[:, 0], rates[:, 1])


def roc_path(
    truth: Any, estimator: Any, X: Any, *, alphas: Any = None, threshold: float = 0.0, **fit: Any
) -> RocCurve:
    """Fit a copy of a network estimator for each ``alpha`` in turn, and score its topology.

    Parameters
    ----------
    truth : array of shape (n, n) or (K, n, n), or generated truth
    estimator : network estimator
    X : its data
    alphas : sequence of float, optional
        Falling values are fastest. By default 30, from the estimator's ``alpha_max`` down to a
        hundredth of it.
    threshold : float, default 0
        For the estimator's ``topology``.
    **fit
        The other arguments of its ``fit``, such as ``strata``.

    Examples
    --------
    >>> from stratgm import StratifiedGranger, datasets
    >>> truth = datasets.make_granger(6, random_state=0)
    >>> X, strata = truth.sample(300, random_state=0)
    >>> roc_path(truth, StratifiedGranger(lags=2, strength=0.02), X, strata=strata).area > 0.95
    True
    """
    model = clone(estimator).set_params(warm_start=True)
    if alphas is None:
        if not hasattr(model, "alpha_max"):
            raise ValueError(f"{type(model).__name__} has no alpha_max, so alphas must be given")
        alphas = model.alpha_max(X, **fit) * PATH
    alphas = np.array([non_negative("each of alphas", alpha) for alpha in alphas])
    fits = (model.set_params(alpha=alpha).fit(X, **fit) for alpha in alphas)
    topologies = (fitted.topology(threshold=threshold) for fitted in fits)
    curve = roc_curve(truth, topologies, directed=getattr(model, "_is_directed", None))
    return replace(curve, alphas=alphas)
