"""The estimates and probabilities of all possible links, and what passes at a given rate.

The q-value of a probability is the expected share of false claims among those at least as probable
(Newton and others 2004). Differences in value get Wald tests, and the q-values of Benjamini and
Hochberg. These arrays are all that a saved model holds, so any pair can be compared later.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from stratgm._typing import Array
from stratgm.discovery._evidence import TINY, Evidence, tempering
from stratgm.discovery._links import Links
from stratgm.discovery._slab import Presence

LIKELY = 1e-3  # links with this pooled p-value share half of the rate for differences in value


class Difference(NamedTuple):
    """Of two vertices, by link."""

    only_first: Array
    only_second: Array
    changed: Array
    equal: Array
    probability: Array  # that just one of them has the link; a lower bound
    p_value: Array  # of equal values
    q_value: Array


@dataclass(frozen=True)
class Findings:
    """The names of the fields are part of the file format."""

    n_nodes: int
    directed: bool
    target: Array  # these five are `Links`
    source: Array
    n_terms: Array
    terms: Array
    value: Array  # these five are of `Evidence`, by vertex
    variance: Array
    white: Array
    weight: Array
    dof: Array
    each: Array  # these three are `Presence`
    everywhere: Array
    alone: Array
    scale: Array  # (n,): of the columns of X
    is_correlation: bool  # whether the values are Fisher's z
    has_overlap: bool  # whether the vertices share subjects

    @classmethod
    def of(
        cls,
        links: Links,
        evidence: Evidence,
        presence: Presence,
        scale: Array,
        is_correlation: bool,
        has_overlap: bool,
    ) -> Findings:
        estimates = {name: x for name, x in vars(evidence).items() if name != "tempered"}
        arrays = vars(links) | estimates | presence._asdict()
        return cls(**arrays, scale=scale, is_correlation=is_correlation, has_overlap=has_overlap)

    @property
    def links(self) -> Links:
        ends = self.target, self.source
        return Links(self.n_nodes, self.directed, *ends, self.n_terms, self.terms)

    def found(self, fdr: float, threshold: float = 0.0, vertices: Array | None = None) -> Array:
        """Booleans (K, P). Each vertex's network has its own rate."""
        at = slice(None) if vertices is None else vertices
        found = passes(self.each[at], fdr)
        return found & (np.abs(self.weights()[at]) > threshold) if threshold else found

    def weights(self) -> Array:
        """(K, P): the norm of the terms, or a lone undirected term with its sign.

        A vertex without an estimate of its own takes the mean of those that have the link.
        """
        share = (self.each * self.weight)[..., None]
        mean = (share * self.value).sum(axis=0) / (share.sum(axis=0) + TINY)
        value = np.where(self.weight[..., None] > 0, self.value, mean)
        value = np.tanh(value) if self.is_correlation else value
        is_signed = value.shape[2] == 1 and not self.directed
        return value[..., 0] if is_signed else np.linalg.norm(value, axis=2)

    def difference(self, a: int, b: int, fdr: float, threshold: float = 0.0) -> Difference:
        in_a, in_b = self.found(fdr, threshold, np.array([a, b]))
        statistic = difference_statistic(
            self.white[[a, b]], self.weight[[a, b]], self.dof[[a, b]], self.n_terms
        )
        p_value = special.chdtrc(self.n_terms, statistic)
        # The pooled estimate is independent of the difference, so it may say where to look.
        weight = self.weight[[a, b]]
        sums = np.einsum("up,upa->pa", weight, self.white[[a, b]])
        pooled = special.chdtrc(self.n_terms, (sums**2).sum(axis=1) / (weight.sum(axis=0) + TINY))
        is_likely = pooled < LIKELY
        budget = (1 + is_likely / is_likely.mean()) / 2 if is_likely.any() else 1.0
        q_value = stats.false_discovery_control(np.minimum(p_value / budget, 1.0))
        probability = np.abs(self.each[a] - self.each[b])
        is_unequal = q_value <= fdr
        is_lone = passes(probability * (in_a ^ in_b), fdr) | (is_unequal & (probability > 0.5))
        masks = is_lone & in_a & ~in_b, is_lone & in_b & ~in_a
        both = in_a & in_b
        return Difference(
            *masks, both & is_unequal, both & ~is_unequal, probability, p_value, q_value
        )


def difference_statistic(white: Array, weight: Array, dof: Array, n_terms: Array) -> Array:
    """Of two units, by link: a chi-square if their values are equal, with Welch's correction."""
    variances = 1 / (weight + 1e-100)
    total = variances.sum(axis=0)
    wald = ((white[0] - white[1]) ** 2).sum(axis=1) / total
    return wald * tempering(wald, n_terms, 1 / ((variances / total) ** 2 / dof).sum(axis=0))


def q_values(probability: Array) -> Array:
    """Along the last axis. Equal probabilities get equal values."""
    doubt = np.atleast_2d(1 - probability)
    ordered = np.sort(doubt, axis=1)
    means = np.cumsum(ordered, axis=1) / np.arange(1, doubt.shape[1] + 1)
    rows = zip(means, ordered, doubt, strict=True)
    values = [mean[np.searchsorted(order, own, side="right") - 1] for mean, order, own in rows]
    return np.reshape(values, probability.shape)


def passes(probability: Array, fdr: float) -> Array:
    """Sure links leave room for doubtful ones, but none passes that is more likely false."""
    return (q_values(probability) <= fdr) & (probability > 0.5)
