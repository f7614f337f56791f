"""Counting the links that an estimate gets right and wrong."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from stratgm._typing import Array


@dataclass(frozen=True)
class TopologyScores:
    """Counts of links over all vertices, and rates that are NaN where they would divide by 0.

    Attributes
    ----------
    true_positives, false_positives, false_negatives, true_negatives : int
    """

    true_positives: int
    false_positives: int
    false_negatives: int
    true_negatives: int

    @property
    def true_positive_rate(self) -> float:
        """The share of the true links that were found: the recall."""
        return _ratio(self.true_positives, self.true_positives + self.false_negatives)

    @property
    def false_positive_rate(self) -> float:
        """The share of the absent links that were reported."""
        return _ratio(self.false_positives, self.false_positives + self.true_negatives)

    @property
    def precision(self) -> float:
        """The share of the reported links that are true."""
        return _ratio(self.true_positives, self.true_positives + self.false_positives)

    @property
    def f1(self) -> float:
        """The harmonic mean of precision and recall."""
        wrong = self.false_positives + self.false_negatives
        return _ratio(2 * self.true_positives, 2 * self.true_positives + wrong)

    @property
    def error(self) -> float:
        """The share of all possible links that are misclassified."""
        wrong = self.false_positives + self.false_negatives
        return _ratio(wrong, wrong + self.true_positives + self.true_negatives)

    @property
    def matthews(self) -> float:
        """The correlation between true and reported links."""
        tp, fp = self.true_positives, self.false_positives
        fn, tn = self.false_negatives, self.true_negatives
        return _ratio(tp * tn - fp * fn, math.sqrt((tp + fp) * (tp + fn) * (tn + fp) * (tn + fn)))


def topology_scores(truth: Any, estimate: Any, *, directed: bool | None = None) -> TopologyScores:
    """Compare recovered networks with the true ones. The diagonal is ignored.

    Parameters
    ----------
    truth, estimate : array of shape (n, n) or (K, n, n), fitted model, or generated truth
        Entries that are not zero are links. One true network may stand for all vertices.
    directed : bool, optional
        If False, each pair counts once and is a link if either of its entries is. By default
        a model decides, and arrays are undirected if all are symmetric.

    Examples
    --------
    >>> truth = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
    >>> scores = topology_scores(truth, [[0, 1, 1], [0, 0, 0], [0, 0, 0]])
    >>> scores.true_positive_rate, scores.false_positive_rate
    (0.5, 0.25)
    """
    true, found = _links(truth, "truth"), _links(estimate, "estimate")
    if true.shape[1:] != found.shape[1:] or len(true) not in (1, len(found)):
        raise ValueError(f"truth has shape {true.shape}, but estimate has shape {found.shape}")
    if directed is None:
        asymmetric = any((a != a.swapaxes(1, 2)).any() for a in (true, found))
        directed = asymmetric or getattr(estimate, "_is_directed", False)
    counted = ~np.eye(true.shape[1], dtype=bool)
    if not directed:
        true, found, counted = (
            true | true.swapaxes(1, 2),
            found | found.swapaxes(1, 2),
            np.triu(counted),
        )
    kinds = (2 * true[:, counted] + found[:, counted]).ravel()
    neither, only_found, only_true, both = np.bincount(kinds, minlength=4).tolist()
    return TopologyScores(both, only_found, only_true, neither)


def _links(source: Any, name: str) -> Array:
    source = getattr(source, "topology", source)
    array = np.asarray(source() if callable(source) else source)
    is_square = array.ndim in (2, 3) and array.shape[-1] == array.shape[-2]
    if not is_square or array.dtype.kind not in "biufc":
        raise ValueError(
            f"{name} must be a fitted network model, or numbers of shape (n, n) or (K, n, n); "
            f"it has shape {array.shape} and type {array.dtype}"
        )
    if np.isnan(array).any():
        raise ValueError(f"{name} has NaN, which is neither a link nor its absence")
    return (array != 0).reshape(-1, *array.shape[-2:])


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else math.nan
