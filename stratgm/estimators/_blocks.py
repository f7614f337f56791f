"""Networks whose nodes are blocks of variables, such as regions with several channels.

The model stays that of the variables. Only the penalties change: they take all the entries between
two blocks as one link, so the problem is the model's own with its links regrouped.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.losses._regrouped import RegroupedLoss
from stratgm.penalties._separable import LinkNorm, LinkTerms, SmoothTerms
from stratgm.solver._alpha_max import try_empty_network
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Method, Problem
from stratgm.solver._solution import Solution, Start
from stratgm.solver._solve import minimize


@dataclass(frozen=True)
class Blocks:
    names: list[Any]  # in the order in which they first appear
    codes: Array  # (n,): each variable's position among the names

    @classmethod
    def read(cls, blocks: Any, variables: list[Any]) -> "Blocks":
        """From one label per variable: in their order, or by name in a dict or a pandas Series."""
        if hasattr(blocks, "to_dict") and set(getattr(blocks, "index", ())) == set(variables):
            blocks = blocks.to_dict()
        if isinstance(blocks, Mapping):
            if absent := [name for name in variables if name not in blocks]:
                raise ValueError(f"blocks has no label for {listing(absent, len(absent))}")
            blocks = [blocks[name] for name in variables]
        if isinstance(blocks, str) or not hasattr(blocks, "__len__"):
            raise ValueError(f"blocks must give one label per variable, not be {blocks!r}")
        if len(blocks) != len(variables):
            raise ValueError(
                f"blocks has {len(blocks)} labels, but there are {len(variables)} variables: "
                f"{listing(variables, len(variables), 12)}"
            )
        labels = [label.item() if isinstance(label, np.generic) else label for label in blocks]
        for name, label in zip(variables, labels, strict=True):
            if (
                label is None
                or not getattr(label, "__hash__", None)
                or str(label) in ("nan", "<NA>")
            ):
                raise ValueError(
                    f"blocks has {label!r} for {name!r}, but each variable needs one label; give "
                    "one that stands alone a label of its own"
                )
        names = list(dict.fromkeys(labels))
        position = {name: code for code, name in enumerate(names)}
        return cls(names, np.array([position[label] for label in labels]))

    def spread(self, by_block: Array) -> Array:
        """(..., m, m) -> (..., n, n)."""
        return by_block[..., self.codes[:, None], self.codes]

    def sums(self, by_variable: Array) -> Array:
        """(..., n, n) -> (..., m, m)."""
        members = np.eye(len(self.names))[self.codes]
        return members.T @ by_variable @ members

    def link_of(self, n_links: int, directed: bool) -> Array:
        """For each link of the variables, its link among the blocks, in the layouts' orders.

        Links that join no two variables, such as those from inputs, come last and stay apart.
        """
        n, m = len(self.codes), len(self.names)
        link_of = np.full(n_links, -1)
        if directed:
            link_of.reshape(n, -1)[:, :n] = self.spread(np.arange(m * m).reshape(m, m))
        else:
            numbers, upper = np.diag(np.arange(m)), np.triu_indices(m, 1)
            numbers[upper] = numbers.T[upper] = m + np.arange(len(upper[0]))
            pairs = self.spread(numbers)
            own = np.r_[pairs.diagonal(), pairs[np.triu_indices(n, 1)]]
            link_of[: len(own)] = own
        others = link_of < 0
        link_of[others] = link_of.max() + 1 + np.arange(others.sum())
        return link_of


def in_blocks(problem: Problem, link_of: Array, norm: LinkNorm) -> Problem:
    """The problem with its links joined, and ``norm`` on those."""
    loss, terms = RegroupedLoss(problem.loss, link_of), problem.link_terms
    ridge = np.zeros(len(loss.layout.sizes))
    ridge[link_of] = terms.ridge
    smooth = SmoothTerms(ridge, loss.from_inner(terms.linear))
    methods: tuple[Method, ...] = (try_empty_network,)
    if outer := tuple(m for m in problem.methods if getattr(m, "changes_only_the_loss", False)):
        methods += (partial(_around, outer, terms),)
    joined = LinkTerms.of(loss.layout, [norm, smooth])
    return replace(problem, loss=loss, link_terms=joined, methods=methods)


def by_variable(solution: Solution, problem: Problem) -> tuple[Solution, Problem]:
    """The solution and the loss in the model's own order of columns."""
    if not isinstance(loss := problem.loss, RegroupedLoss):
        return solution, problem
    return _permuted(solution, loss.to_inner), replace(problem, loss=loss.inner)


def _around(
    outer: tuple[Method, ...],
    terms: LinkTerms,
    problem: Problem,
    start: Start,
    options: SolveOptions,
) -> Solution:
    """A method that lets those like EM see the model's own loss, and regroups each they make."""
    loss = problem.loss
    assert isinstance(loss, RegroupedLoss)

    def regrouped(inner: Problem, start: Start, options: SolveOptions) -> Solution:
        joined = replace(
            problem, loss=RegroupedLoss(inner.loss, loss.link_of), weights=inner.weights
        )
        return _permuted(
            minimize(joined, _permuted(start, loss.from_inner), options), loss.to_inner
        )

    plain = replace(problem, loss=loss.inner, link_terms=terms, methods=(*outer, regrouped))
    return _permuted(minimize(plain, _permuted(start, loss.to_inner), options), loss.from_inner)


def _permuted(start: Any, permute: Any) -> Any:
    """The iteration's state stays as it is, since only the regrouped problem reads it."""
    if isinstance(start, Solution):
        return replace(start, theta=permute(start.theta))
    return None if start is None else permute(start)
