"""Every topology of a small model, with branch and bound where the likelihood allows it."""

import math
from collections.abc import Iterable

import numpy as np

from stratgm._typing import Array
from stratgm.estimators._contract import Internals
from stratgm.estimators._network import NetworkEstimator
from stratgm.selection._study import Point, Study, Trial

MOST_LINKS = 15  # six variables, undirected
MOST_LINKS_PRUNED = 21  # seven
BATCH = 8  # topologies fitted between updates of the bounds
SLACK = 10.0  # times tol and the size of a cost: how far the solver's error may move a bound


class Enumeration:
    """The topologies at one point. Bit l of a topology's number says that it has link l."""

    def __init__(self, study: Study, point: Point) -> None:
        self.study, self.point = study, point
        self.model = study.folding.data.model(study.options(point))
        self.trials: dict[int, Trial] = {}
        self.internals = Internals(self.model.set_params(alpha=1.0))
        self.problem = self.internals.problem(study.folding.whole(point))
        layout = self.problem.loss.layout
        if isinstance(self.model, NetworkEstimator) and hasattr(self.model, "zeros"):
            # The fit with every link shows which ones the estimator's own options allow.
            self.model.set_params(alpha=0.0, warm_start=False, verbose=False)
            self.model.set_params(backend="local", checkpoint=None)
            self.internals.fit_summary(study.folding.whole(point))
            allowed = self.model.topology().any(axis=0)
            self.base = np.zeros_like(allowed)
            self.links = np.argwhere(np.tril(allowed) if self.internals.is_undirected else allowed)
        else:
            self.base = layout.diagonal & ~layout.zeros
            self.links = np.argwhere(~layout.diagonal & ~layout.zeros)

    def run(self, keep: int | None) -> list[Trial]:
        """Fit all topologies, or enough of them to be sure of the ``keep`` best."""
        count, prunes = len(self.links), keep is not None and self._is_monotone()
        if count > (MOST_LINKS_PRUNED if prunes else MOST_LINKS):
            raise ValueError(
                f"an exhaustive search of {count} possible links has 2**{count} topologies, and "
                f"can do {MOST_LINKS} links, or {MOST_LINKS_PRUNED} if keep lets it skip some; "
                "use search='path', or rule links out with zeros"
            )
        if keep is not None and prunes:
            self._prune(keep)
        else:
            numbers = np.arange(2**count)
            self.study.expected = max(self.study.expected, len(self.study.trials) + len(numbers))
            self._fit(numbers ^ (numbers >> 1))  # in this order neighbours differ by one link
        return list(self.trials.values())

    def _is_monotone(self) -> bool:
        """Whether removing a link can never raise the likelihood."""
        terms = self.problem.link_terms
        is_smoothed = (
            self.model.coupling == "laplacian" and self.problem.coupling.graph.weights.any()
        )
        is_penalized = is_smoothed or terms.ridge.any() or terms.linear.any()
        return self.internals.maximizes_likelihood and not is_penalized

    def _prune(self, keep: int) -> None:
        """No topology is more likely than one that contains it, and penalties count links."""
        count = len(self.links)
        numbers, full = np.arange(2**count), 2**count - 1
        sizes = np.bitwise_count(numbers)
        self._fit([full, *(full ^ 1 << link for link in range(count))])
        # Dropping the links in order of their worth finds good topologies, and every penalty.
        order = sorted(range(count), key=lambda link: self.trials[full ^ 1 << link].cost)
        nested = [full - sum(1 << link for link in order[:gone]) for gone in range(count, -1, -1)]
        self._fit(nested[::-1])
        best = min(self.trials, key=lambda number: self.trials[number].cost)
        self._fit(best ^ 1 << link for link in range(count))  # the likely runners-up
        penalties = np.array([self.trials[number].cost for number in nested])
        penalties += [2 * self.trials[number].total("log_likelihood") for number in nested]
        penalties = np.nan_to_num(penalties, nan=-math.inf, posinf=math.inf)

        deviance = np.full(len(numbers), -math.inf)  # a lower bound
        slack = (
            SLACK
            * self.model.tol
            * max(abs(self.trials[full].cost), self.study.folding.data.n_rows)
        )
        used: set[int] = set()
        while True:
            for number in self.trials.keys() - used:
                if not self.trials[number].error:
                    inside = numbers & ~number == 0
                    least = -2 * self.trials[number].total("log_likelihood")
                    deviance[inside] = np.maximum(deviance[inside], least)
            used = set(self.trials)
            costs = sorted(trial.cost for trial in self.trials.values())
            worst_kept = costs[keep - 1] if len(costs) >= keep else math.inf
            with np.errstate(invalid="ignore"):
                is_open = ~(deviance + penalties[sizes] > worst_kept + slack)
            is_open[list(used)] = False
            if not is_open.any():
                return
            # The densest go first, since each bounds all that it contains.
            candidates = numbers[is_open]
            self._fit(
                candidates[np.lexsort((deviance[candidates], count - sizes[candidates]))[:BATCH]]
            )

    def _fit(self, numbers: Iterable[int]) -> None:
        numbers = [int(number) for number in numbers]
        masks = [self._mask(number) for number in numbers]
        trials = self.study.evaluate([self.point] * len(masks), chained=True, links=masks)
        self.trials.update(zip(numbers, trials, strict=True))

    def _mask(self, number: int) -> Array:
        mask = self.base.copy()
        mask[tuple(self.links[number >> np.arange(len(self.links)) & 1 == 1].T)] = True
        return mask | mask.T if mask.ndim == 2 and self.internals.is_undirected else mask
