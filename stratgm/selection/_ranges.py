"""Where a penalty starts and stops to matter, from the data and the graph."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.data._summary import Summary
from stratgm.estimators._base import StratifiedEstimator
from stratgm.estimators._contract import Internals
from stratgm.graphs import Graph
from stratgm.graphs._spectrum import smoothest_eigenvectors
from stratgm.losses._base import typical_curvature
from stratgm.losses._layout import Layout
from stratgm.penalties._emptying import dual_norms
from stratgm.selection._freedom import weighted_gradient
from stratgm.selection._structure import Structure, restricted
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solve import minimize

MARGIN = 100.0  # a term this much weaker or stronger than the loss is negligible, or all


@dataclass(frozen=True)
class Range:
    low: float
    start: float
    high: float
    is_smooth: bool = False  # whether the fit nears its limit gradually, as under a quadratic term

    @classmethod
    def around(cls, start: float, factor: float = MARGIN) -> Range:
        return cls(start / factor, start, start * factor, is_smooth=True)


class Scales:
    """The sizes of one problem's gradient and curvature, and the ranges that follow."""

    def __init__(self, estimator: StratifiedEstimator, summary: Summary) -> None:
        self.estimator, self.summary = estimator, summary
        self.graph = summary.schema.graph

    def check(self) -> None:
        """Raise if no choice of the penalties makes a problem of these data."""
        _ = self._problem, self._sparse_problem

    def range(self, name: str) -> Range:
        """``name`` is an option of the estimator, or "strength.FACTOR"."""
        option, _, factor = name.partition(".")
        if own := Internals(self.estimator).search_range(name, self.summary):
            return Range(*own)
        if option == "alpha":
            slopes = _dual_norms(self._null_gradient, self._layout)[:, self._penalized]
            typical = slopes.max(axis=1, initial=0.0).mean() or 1.0
            return self._sparsity(self._alpha_bound, typical)  # a search varies the coupling too
        if option != "strength":
            return self._own_term(option)
        if self.estimator.coupling == "group":
            slopes = np.sqrt(np.add.reduceat((self._null_gradient**2).sum(axis=0), self._starts))
            top = slopes[self._penalized].max(initial=0.0) or 1.0
            return self._sparsity(top, top)
        return self._strength(self.graph.factors[factor] if factor else self.graph)

    @cached_property
    def alpha_max(self) -> float:
        """The alpha at which the last link leaves, given the estimator's other options."""
        if Internals(self.estimator).is_network:
            model = copy.copy(self.estimator).set_params(backend="local")
            # It is 0 if the coupling removes every link, and then gives no scale.
            return min(Internals(model).alpha_max(self.summary) or np.inf, self._alpha_bound)
        return self._alpha_bound

    @cached_property
    def _alpha_bound(self) -> float:
        """`alpha_max` for any loss, from above: it leaves out what the coupling's norms remove."""
        slopes = _dual_norms(self._null_gradient, self._layout)[:, self._penalized]
        return float(slopes.max(initial=0.0)) or 1.0

    def _sparsity(self, top: float, typical: float) -> Range:
        """A useful penalty on links is of the order of the noise in the gradient."""
        start = typical / np.sqrt(max(self.summary.statistics["counts"].sum(), 10.0))
        return Range(start / MARGIN, start, top)

    def _strength(self, graph: Graph) -> Range:
        least, greatest = _spectrum(graph)
        middle = np.sqrt(least * greatest)
        if self.estimator.coupling == "laplacian":
            c = self._curvature
            return Range(c / greatest / MARGIN, c / middle, MARGIN * c / least, is_smooth=True)
        # Vertices fuse once the edges can carry the gradients of the pooled fit between them.
        gradient = weighted_gradient(self._problem, self._pooled)
        gradient -= gradient.mean(axis=0)
        pulls = _dual_norms(gradient, self._layout)
        if self.estimator.coupling == "network":
            pulls = np.linalg.norm(gradient, axis=1)
        typical = float(np.sqrt(np.mean(pulls**2))) or self._curvature
        top = 2 * max(pulls.max(), typical) / least
        return Range(typical / greatest / MARGIN, typical / middle, top)

    def _own_term(self, option: str) -> Range:
        """A term such as ``ridge`` or ``trace`` is known by what it adds to the objective."""
        current = getattr(self.estimator, option)
        if isinstance(current, Real) and not isinstance(current, bool):
            once, twice = (self._build(**{option: value}).link_terms for value in (1.0, 2.0))
            if (twice.ridge != once.ridge).any():
                return Range.around(self._curvature / MARGIN)
            if (columns := twice.linear != once.linear).any():
                size = np.abs(self._pooled[:, columns]).mean() or 1.0
                slope = self._problem.weights.mean() / size
                return Range.around(slope / MARGIN)
            if float(current) > 0:
                return Range.around(float(current))
        raise ValueError(
            f"there is no range to search for {option!r}, which is {current!r}; give its values, "
            f"as in params={{{option!r}: [...]}}"
        )

    def _with(self, **options: Any) -> Problem:
        options = {"strength": 1.0} | options
        return Internals(copy.copy(self.estimator).set_params(**options)).problem(self.summary)

    def _build(self, **options: Any) -> Problem:
        """The problem with a coupling, and with an alpha only if it is unbounded without."""
        try:
            return self._with(alpha=0.0, **options)
        except ValueError:
            return self._with(alpha=0.3 * self._alpha_bound, **options)

    @cached_property
    def _problem(self) -> Problem:
        return self._build()

    @cached_property
    def _pooled(self) -> Array:
        return self._problem.loss.start()

    @cached_property
    def _curvature(self) -> float:
        """Of an average vertex's weighted loss."""
        typical = typical_curvature(self._problem.loss, self._pooled)
        return float(
            np.mean(self._problem.weights * typical) * np.median(self._problem.loss.layout.metric)
        )

    @cached_property
    def _sparse_problem(self) -> Problem:
        """Any positive alpha makes the columns stand for the links."""
        try:
            return self._with(alpha=1.0, strength=self.estimator.strength)
        except ValueError:  # the strength is a candidate, whose failure is reported later
            return self._with(alpha=1.0)

    @cached_property
    def _null_gradient(self) -> Array:
        """The gradient at the solution with every off-diagonal link held at zero."""
        problem, layout = self._sparse_problem, self._layout
        free = layout.diagonal & ~layout.zeros
        terms = replace(problem.link_terms, thresholds=np.where(free, 0.0, np.inf), sparse=True)
        null = replace(problem, link_terms=terms, methods=())  # for a few steps of ADMM
        if len(self.graph) == 1:
            null = restricted(problem, Structure.on_links(free, problem))
        theta = np.zeros((len(self.graph), layout.size))
        if free.any():
            # A rough solution is enough for a range.
            rough = SolveOptions(tol=1e-8, max_iter=40, n_jobs=self.estimator.n_jobs, warns=False)
            theta = minimize(null, None, rough).theta
        return weighted_gradient(problem, theta)

    @property
    def _layout(self) -> Layout:
        return self._sparse_problem.loss.layout

    @property
    def _starts(self) -> Array:
        return self._layout._starts[:-1]

    @property
    def _penalized(self) -> Array:
        return ~self._layout.diagonal & ~self._layout.zeros


def _dual_norms(gradient: Array, layout: Layout) -> Array:
    """The factor on the link norms that would just hold each link, shape (K, n_links)."""
    return dual_norms(gradient, layout) / np.where(layout.weights > 0, layout.weights, np.inf)


def _spectrum(graph: Graph) -> tuple[float, float]:
    """About the least positive and the greatest eigenvalue of the Laplacian."""
    degrees = np.bincount(graph.edges.ravel(), np.repeat(graph.weights, 2), len(graph))
    if not degrees.any():
        return 1.0, 1.0
    greatest, n_components = 2 * float(degrees.max()), int(graph.components().max()) + 1
    if len(graph) > 1000 and not graph.factors or n_components > 20:
        # The search widens its range by itself, so a planar graph's value is guess enough.
        return float(degrees[degrees > 0].mean()) * n_components / len(graph), greatest
    least = float(smoothest_eigenvectors(graph, n_components + 1)[0][-1])
    return max(least, 1e-12 * greatest), greatest
