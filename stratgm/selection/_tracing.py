"""Adaptive tracing of the trade-off curve between the loss and the link norm (Songsiri 2010).

The solutions for all alpha lie on a convex curve of (P, f), where P is the link norm, f the rest
of the objective, and -alpha the slope. Between two known points the curve lies in the triangle of
their chord and tangents. The next alpha is the slope of the chord whose triangle is tallest.
"""

import math
from itertools import pairwise

import numpy as np

from stratgm.selection._study import Point, Study, Trial

DEPTH = 1e-3  # the least alpha, as a share of the one that removes every link
ACCURACY = 1e-3  # of the traced curve, as a share of its height
NARROWEST = 1.01  # the ratio of two alphas that is not worth dividing
WAVE = 2  # alphas that are fitted side by side
MOST_DOUBLINGS = 30


class Trace:
    """The trials along alpha, with the other options fixed at ``point``."""

    def __init__(self, study: Study, point: Point) -> None:
        self.study, self.point = study, point
        self.trials: dict[float, Trial] = {}

    def follow(self, top: float, n_points: int) -> None:
        """Trace the curve with at most ``n_points`` fits. ``top`` should remove every link."""
        top = self.find_top(top)
        self.trials = {top: self.trials[top]}
        self.add([top * DEPTH])
        while len(self.trials) < n_points:
            curve = [_on_curve(trial) for trial in self.in_order() if _was_fitted(trial)]
            heights = [f for _, _, f in curve]
            least = ACCURACY * (max(heights, default=0) - min(heights, default=0))
            triangles = sorted((_triangle(*pair) for pair in pairwise(curve)), reverse=True)
            alphas = [a for height, a in triangles if height > least and a not in self.trials]
            if not alphas:
                return
            self.add(alphas[: min(WAVE, n_points - len(self.trials))])

    def find_top(self, alpha: float) -> float:
        """Confirm that alpha removes every link, or double it until it does."""
        alpha *= 1.001  # at the exact value the last link is on the verge of leaving
        for _ in range(MOST_DOUBLINGS):
            (trial,) = self.add([alpha])
            if not _was_fitted(trial) or not np.any(trial.outcomes[0].pattern):
                return alpha
            alpha *= 2
        return alpha / 2

    def refine(self, n_points: int) -> None:
        """Look for topologies between known ones where one could beat the best, nearest first.

        A topology between two others has about the denser one's likelihood at best, and at
        least the sparser one's penalty.
        """
        n_points += len(self.trials)
        while len(self.trials) < n_points:
            best, gaps = min(trial.cost for trial in self.trials.values()), []
            for dense, sparse in pairwise(self.in_order()):
                low, high = dense.point["alpha"], sparse.point["alpha"]
                if high < NARROWEST * low or not self._differ(dense, sparse):
                    continue
                gain = dense.total("log_likelihood") - sparse.total("log_likelihood")
                if math.isfinite(sparse.cost) and not sparse.cost - 2 * gain >= best:
                    gaps.append((min(dense.cost, sparse.cost), math.sqrt(low * high)))
            if not gaps:
                return
            self.add([alpha for _, alpha in sorted(gaps)[:WAVE]])

    def add(self, alphas: list[float]) -> list[Trial]:
        trials = self.study.evaluate([self.point | {"alpha": float(a)} for a in alphas])
        self.trials.update(zip(alphas, trials, strict=True))
        return trials

    def in_order(self) -> list[Trial]:
        return [self.trials[alpha] for alpha in sorted(self.trials)]

    def _differ(self, first: Trial, second: Trial) -> bool:
        """Whether they differ by more than one link."""
        a, b = first.outcomes[0].pattern, second.outcomes[0].pattern
        if a is None or b is None:
            return False
        entries_per_link = 2 if self.study.folding.data.internals.is_undirected else 1
        return int(np.bitwise_count(a ^ b).sum()) > entries_per_link


def _was_fitted(trial: Trial) -> bool:
    return trial.outcomes[0].pattern is not None


def _on_curve(trial: Trial) -> tuple[float, float, float]:
    alpha, outcome = trial.point["alpha"], trial.outcomes[0]
    return alpha, outcome.link_norm, outcome.objective - alpha * outcome.link_norm


def _triangle(dense: tuple[float, ...], sparse: tuple[float, ...]) -> tuple[float, float]:
    """The height of the chord above the tangents' crossing, and the alpha of its slope."""
    (low, norm_dense, f_dense), (high, norm_sparse, f_sparse) = dense, sparse
    if (width := norm_dense - norm_sparse) <= 0:
        return 0.0, low
    slope = (f_sparse - f_dense) / width
    if not NARROWEST * low < slope < high / NARROWEST:
        return 0.0, low
    return width * (slope - low) * (high - slope) / (high - low), slope
