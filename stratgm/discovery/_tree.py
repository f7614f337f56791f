"""Which of many vertices have each link: a mixture of Markov chains along spanning trees.

A link is absent, or follows one of a few chains: it is everywhere, scattered at some rate, or in
connected stretches of the graph. One chain learns each edge's rate of change from all links, so a
change point that several links share is found more sharply than any of them shows it.

Given what each vertex's data says, a chain is solved exactly by sum-product. If the vertices share
the link's value, that is integrated out by variational Bayes, which understates the evidence.
A link that is everywhere may also drift in strength. Without that case, its weak stretches would be
taken for absences.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from stratgm._typing import Array
from stratgm.discovery._slab import SIMILAR, Presence, Sample, Size
from stratgm.discovery._subsets import ABSENT, COMMON
from stratgm.graphs import Graph

ENTRIES = 2**16  # vertices times links, for one pass
LEAST_LINKS = 400  # to learn the prior from
ROUNDS = 5  # of learning the edges and sizes
SWEEPS = 3  # between the value and the vertices
ITERATIONS = 100  # of EM for the weights
STEADY = 1.0  # imagined links that change at every edge alike
VISIBLE = 2.0  # the least size of unrelated values, in one vertex's standard errors
DRIFTS = (0.3, 1.0)  # the variance of a drift across the graph, relative to the link's square
SURE = 300.0  # the largest log-likelihood ratio of a vertex that is exponentiated


@dataclass
class Chain:
    """A prior on the vertices that have a link, given that some do."""

    order: Array  # (K,): parents before their children
    parent: Array  # (K,); -1 at a root
    on: Array  # (2, K): the chance of the link where the parent lacks it, and where it has it
    learns: bool = False

    def solve(self, logs: Array) -> tuple[Array, Array, Array]:
        """From log-likelihood ratios (K, P): the log evidence, the marginals and the changes."""
        capped = np.clip(logs, -SURE, SURE)
        odds, on = capped.copy(), self.on[:, :, None]
        total = (np.maximum(logs - SURE, 0.0)).sum(axis=0)
        given = np.empty((2, *logs.shape))  # the chance of the link, by the parent's state
        if (self.parent < 0).all():
            mass = 1 - on[0] + on[0] * np.exp(odds)
            total, marginal = total + np.log(mass).sum(axis=0), on[0] * np.exp(odds) / mass
            changes = np.zeros_like(marginal)
        else:
            for k in self.order[::-1]:
                present = on[:, k] * np.exp(np.minimum(odds[k], SURE))
                mass = 1 - on[:, k] + present
                given[:, k], mass = present / mass, np.log(mass) + np.maximum(odds[k] - SURE, 0.0)
                total += mass[0]
                if self.parent[k] >= 0:
                    odds[self.parent[k]] += mass[1] - mass[0]
            marginal, changes = np.empty((2, *logs.shape))
            for k in self.order:
                above = marginal[self.parent[k]] if self.parent[k] >= 0 else 0.0
                gained, kept = (1 - above) * given[0, k], above * given[1, k]
                marginal[k], changes[k] = gained + kept, gained + above - kept
        some = np.maximum(-np.expm1(np.minimum(self._log_empty - total, 0.0)), 1e-12)
        evidence = total + np.log(some) - np.log(-np.expm1(self._log_empty))
        return evidence, np.minimum(marginal / some, 1.0), np.minimum(changes / some, 1.0)

    def drift(self, weight: Array, value: Array, variance: Array) -> Array:
        """The log-likelihood of values (K, P) that take a normal step at each vertex, from a common
        start with a flat prior, up to a term that does not depend on the steps' ``variance``."""
        # The last row, which the parent -1 points to, is the start.
        precision, pull = (
            np.vstack([x, np.zeros_like(variance)]) for x in (weight, weight * value)
        )
        total = np.zeros_like(variance)
        for k in self.order[::-1]:
            widening = 1 + variance * precision[k]
            total += variance * pull[k] ** 2 / widening - np.log(widening)
            precision[self.parent[k]] += precision[k] / widening
            pull[self.parent[k]] += pull[k] / widening
        start = precision[-1] + 1e-100
        return (total + pull[-1] ** 2 / start - np.log(start)) / 2

    @property
    def _log_empty(self) -> float:
        return float(np.log1p(-self.on[0]).sum())

    def log_priors(self) -> tuple[float, Array]:
        """Of the link being everywhere, and at each vertex alone."""
        some, is_child = np.log(-np.expm1(self._log_empty)), self.parent >= 0
        off = np.log1p(-self.on)
        below = np.bincount(self.parent[is_child], (off[1] - off[0])[is_child], len(self.order))
        alone = self._log_empty - off[0] + np.log(self.on[0]) + below
        return float(np.log(self.on[1]).sum() - some), alone - some


def chains(graph: Graph) -> list[Chain]:
    """The first has the link everywhere."""
    count = len(graph)
    rates = 1 - 1e-9, 1 - 1 / count, 0.75, 0.5, 0.2, 0.5 / count
    found = [Chain(np.arange(count), np.full(count, -1), np.full((2, count), r)) for r in rates]
    for order, parent in _forests(graph):
        for change, learns in ((1 / count, True), (min(4 / count, 0.25), False)):
            on = np.where(parent < 0, 0.5, [[change], [1 - change]])
            found.append(Chain(order, parent, on, learns))
    return found


def _forests(graph: Graph) -> list[tuple[Array, Array]]:
    """Of the heaviest edges, with ties broken in two ways: on a grid, by rows and by columns."""
    count, used = len(graph), graph.weights > 0
    (i, j), weights = graph.edges[used].T, graph.weights[used]
    if not len(i) or (len(i) == count * (count - 1) // 2 and np.ptp(weights) == 0):
        return []  # the graph does not say which vertices are alike
    forests: dict[bytes, tuple[Array, Array]] = {}
    for sign in (1, -1):
        cost = np.empty(len(i))
        cost[np.lexsort((np.abs(2 * i - count), sign * np.abs(i - j), -weights))] = range(len(i))
        ends = i.astype(np.int32), j.astype(np.int32)  # as SciPy 1.15 needs them
        tree = csgraph.minimum_spanning_tree(sparse.csr_array((cost + 1, ends), (count, count)))
        order, parent = [], np.full(count, -1)
        for root in np.unique(csgraph.connected_components(tree, False)[1], return_index=True)[1]:
            reached, above = csgraph.breadth_first_order(tree, root, directed=False)
            parent[reached[1:]] = above[reached[1:]]
            order.append(reached)
        forests[parent.tobytes()] = np.concatenate(order), parent
    return list(forests.values())


@dataclass
class _Case:
    """The posterior under one chain and one way in which a link's values are related."""

    evidence: Array  # (P,): the log Bayes factor against no link
    each: Array  # (K, P)
    changes: Array  # (K, P)
    everywhere: Array  # (P,)
    alone: Array  # (K, P)
    sizes: Array  # (S, P): the chance of each size

    @classmethod
    def of(cls, chain: Chain, logs: Array, sizes: Array) -> _Case:
        evidence, each, changes = chain.solve(logs)
        everywhere, alone = chain.log_priors()
        everywhere = np.exp(np.minimum(everywhere + logs.sum(axis=0) - evidence, 0.0))
        alone = np.exp(np.minimum(alone[:, None] + logs - evidence, 0.0))
        return cls(evidence, each, changes, everywhere, alone, sizes)


class _Prior:
    def __init__(self, sample: Sample, graph: Graph) -> None:
        self.chains, self.sizes = chains(graph), sample.sizes()
        self.norms = np.array([size.norm for size in self.sizes])
        known = sample.weight > 0
        error = np.median((sample.n_terms**0.25 / np.sqrt(sample.weight + 1e-300))[known])
        self.is_visible = self.norms >= min(VISIBLE * error, self.norms[-1])
        self.by_size = np.full(len(self.sizes), 1 / len(self.sizes))
        trees = [chain for chain in self.chains if chain.learns]
        self.drifts = [(self.chains[0], SIMILAR)]
        self.drifts += [(tree, drift / len(graph)) for tree in trees for drift in DRIFTS]
        count = 3 * len(self.chains) + len(self.drifts)
        self.weights = np.r_[0.9, np.full(count, 0.1 / count)]

    def cases(self, sample: Sample) -> list[_Case]:
        """For each chain, with values that are equal, similar and unrelated; then the drifts."""
        weight, d, squares = sample.weight, sample.n_terms, (sample.white**2).sum(axis=1)
        visible = [size for size, shown in zip(self.sizes, self.is_visible, strict=True) if shown]
        shares = self.by_size[self.is_visible] / self.by_size[self.is_visible].sum()
        own, by_size = _mixed(visible, shares, weight, weight**2 * squares, d)
        widening = 1 + weight * (SIMILAR * np.exp(2 * self.by_size @ np.log(self.norms)) / d)
        scatter = (weight * squares * (1 - 1 / widening) - d * np.log(widening)) / 2
        cases = []
        for chain in self.chains:
            free = _Case.of(chain, own, np.zeros((len(self.sizes), len(d))))
            free.sizes[self.is_visible] = (by_size * free.each).sum(axis=1)
            free.sizes /= free.sizes.sum(axis=0) + 1e-300
            cases += [
                self._shared(chain, sample, weight, np.zeros_like(weight), free.each),
                self._shared(chain, sample, weight / widening, scatter, free.each),
                free,
            ]
        along = sample.along()
        mean = (weight * along).sum(axis=0) / (weight.sum(axis=0) + 1e-100)
        steady = cases[0].evidence - self.chains[0].drift(weight, along, np.zeros_like(mean))
        for chain, step in self.drifts:
            evidence = steady + chain.drift(weight, along, step * mean**2)
            cases.append(replace(cases[0], evidence=evidence))
        return cases

    def _shared(
        self, chain: Chain, sample: Sample, weight: Array, scatter: Array, each: Array
    ) -> _Case:
        """The value's posterior moments are the slopes of its log Bayes factor."""
        pulls, step = weight[:, None] * sample.white, 1e-5

        def value(each: Array) -> tuple[Array, Array, Array]:
            total, sums = (each * weight).sum(axis=0) + 1e-3, np.einsum("kp,kap->ap", each, pulls)
            length = (sums**2).sum(axis=0) + 1e-6
            totals, lengths = np.outer([1, 1 + step, 1], total), np.outer([1, 1, 1 + step], length)
            factor, sizes = _mixed(self.sizes, self.by_size, totals, lengths, sample.n_terms)
            square = 2 * (factor[0] - factor[1]) / (step * total) * (1 + step)
            mean = 2 * sums * (factor[2] - factor[0]) / (step * length)
            logs = np.einsum("kap,ap->kp", pulls, mean) - weight * square / 2
            return factor[0], logs, sizes[:, 0]

        for _ in range(SWEEPS - 1):
            each = chain.solve(value(each)[1] + scatter)[1]
        _, logs, sizes = value(each)
        case = _Case.of(chain, logs + scatter, sizes)
        case.evidence = case.evidence + value(case.each)[0] - (case.each * logs).sum(axis=0)
        return case

    def shares(self, cases: list[_Case], stands_for: Array | None = None) -> Array:
        """The chance of each case (C, P). Given ``stands_for``, the weights are learnt first."""
        logs = np.array([np.zeros_like(cases[0].evidence), *(case.evidence for case in cases)])
        factors = np.exp(np.maximum(logs - logs.max(axis=0), -200.0))
        common = np.r_[1, -len(self.drifts) : 0]  # equal everywhere, or drifting
        for _ in range(0 if stands_for is None else ITERATIONS):
            counts = self.weights * (factors @ (stands_for / (self.weights @ factors)))
            counts[0] += ABSENT
            counts[common] *= 1 + COMMON / max(counts[common].sum(), 1.0)
            self.weights = (counts + 1e-3) / (counts + 1e-3).sum()
        return (self.weights[:, None] * factors / (self.weights @ factors))[1:]

    def learn(self, sample: Sample, stands_for: Array) -> None:
        cases = self.cases(sample)
        shares = self.shares(cases, stands_for) * stands_for
        counts = sum(case.sizes @ share for case, share in zip(cases, shares, strict=True))
        self.by_size = (counts + 1 / len(self.sizes)) / (np.sum(counts) + 1)
        for number, chain in enumerate(self.chains):
            if chain.learns:
                own = range(3 * number, 3 * number + 3)
                changes = sum(cases[c].changes @ shares[c] for c in own)
                rate = (changes + STEADY / len(chain.order)) / (shares[own].sum() + STEADY)
                chain.on = np.where(chain.parent < 0, 0.5, [rate, 1 - rate])


def _mixed(
    sizes: list[Size], shares: Array, weight: Array, length: Array, n_terms: Array
) -> tuple[Array, Array]:
    """The log Bayes factor of a mixture of sizes, and the chance of each."""
    logs = np.array([size.log_factor(weight, length, n_terms) for size in sizes])
    logs += np.log(shares)[:, None, None]
    total = special.logsumexp(logs, axis=0)
    return total, np.exp(logs - total)


def presence(sample: Sample, graph: Graph) -> Presence:
    prior, length = _Prior(sample, graph), ENTRIES // len(graph)
    few, stands_for = sample.representative(max(length, LEAST_LINKS))
    for _ in range(ROUNDS):
        prior.learn(few, stands_for)
    parts = []
    for part in sample.chunks(max(length, LEAST_LINKS)):
        cases = prior.cases(part)
        weighed = list(zip(prior.shares(cases), cases, strict=True))
        parts.append(
            [
                np.sum([share * getattr(case, name) for share, case in weighed], axis=0)
                for name in Presence._fields
            ]
        )
    return Presence.joined(parts)
