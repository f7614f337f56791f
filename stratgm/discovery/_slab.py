"""The prior on the value of a link that exists, and its Bayes factor against no link.

The prior is a mixture over sizes, whose weights are learnt from all links together. Each size is a
moment prior (Johnson and Rossell 2010), which has no mass near zero. Under a normal prior a link
that is absent would look like one that is merely small, and no absence could be shown.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stratgm._typing import Array
from stratgm.discovery._evidence import Evidence

STEP = 1.3  # between sizes, unless that would make too many
MOST_SIZES = 12
FAINTEST = 3.0  # the least size, in standard errors of all vertices together
SIMILAR = 0.15  # the variance of similar values between vertices, relative to their square
RELATIONS = 4  # in which the values of a link may stand; see `log_factors`


class Presence(NamedTuple):
    """The probabilities that a link exists."""

    each: Array  # (K, P): at a vertex
    everywhere: Array  # (P,): at all of them
    alone: Array  # (K, P): at a vertex and at no other

    @classmethod
    def joined(cls, parts: Sequence[Sequence[Array]]) -> Presence:
        return cls(*(np.clip(np.hstack(arrays), 0.0, 1.0) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True)
class Size:
    """A density that is ``|value|^(2 power)`` times a normal one."""

    norm: float  # the root mean square
    power: int

    def log_factor(self, weight: Array, length: Array, n_terms: Array) -> Array:
        """For one value, from the sum of the weights and the squared norm of the weighted sum."""
        variance = self.norm**2 / (n_terms + 2 * self.power)
        widening = 1 + weight * variance
        x = length * (variance / 2) / widening
        series = np.ones_like(x)  # Kummer's function 1F1(-power; n_terms / 2; -x)
        for k in reversed(range(self.power)):
            series *= x
            series *= (self.power - k) / ((n_terms / 2 + k) * (k + 1))
            series += 1
        return x + np.log(series) - (n_terms / 2 + self.power) * np.log(widening)


@dataclass(frozen=True)
class Sample:
    """The evidence as the priors see it, with the links on the last axis."""

    white: Array  # (K, D, P)
    weight: Array  # (K, P)
    n_terms: Array  # (P,)

    @classmethod
    def of(cls, evidence: Evidence, n_terms: Array) -> Sample:
        return cls(np.ascontiguousarray(evidence.white.swapaxes(1, 2)), evidence.tempered, n_terms)

    def take(self, links: Array | slice) -> Sample:
        return Sample(self.white[..., links], self.weight[:, links], self.n_terms[links])

    def chunks(self, length: int) -> list[Sample]:
        length = max(length, 1)
        return [self.take(slice(at, at + length)) for at in range(0, len(self.n_terms), length)]

    def along(self) -> Array:
        """Each vertex's value in the direction of the pooled one, shape (K, P)."""
        pooled = (self.weight[:, None] * self.white).sum(axis=0)
        return (self.white * pooled).sum(axis=1) / (np.linalg.norm(pooled, axis=0) + 1e-300)

    def sizes(self) -> list[Size]:
        """From barely visible to the largest seen."""
        total = self.weight.sum(axis=0)
        if not total.any():
            return [Size(1.0, 1)]
        least = FAINTEST * np.median((self.n_terms**0.25 / np.sqrt(total + 1e-300))[total > 0])
        clear = (self.white**2).sum(axis=1) - 4 * self.n_terms / (self.weight + 1e-30)
        ratio = max(np.sqrt(max(clear.max(), 0.0)) / least, STEP)
        count = min(int(np.ceil(np.log(ratio) / np.log(STEP))) + 1, MOST_SIZES)
        # Each size is about as wide as the step to the next.
        shape = 1.25 * ((count - 1) / np.log(ratio)) ** 2
        power = int(np.clip((shape - np.median(self.n_terms)) / 2, 1, 10))
        return [Size(norm, power) for norm in least * ratio ** np.linspace(0, 1, count)]

    def representative(self, most: int) -> tuple[Sample, Array]:
        """At most this many links to learn the prior from, and how many each stands for."""
        count = len(self.n_terms)
        if count <= most:
            return self, np.ones(count)
        order, top = np.argsort(-self.surprise(), kind="stable"), most // 2
        each = (count - top) / (most - top)
        rest = top + ((np.arange(most - top) + 0.5) * each).astype(int)
        stands_for = np.r_[np.ones(top), np.full(len(rest), each)]
        return self.take(order[np.r_[np.arange(top), rest]]), stands_for

    def surprise(self) -> Array:
        """About the normal score of the best of three tests of each link: pooled, sum and most."""
        known = np.maximum((self.weight > 0).sum(axis=0), 1)
        each = self.weight * (self.white**2).sum(axis=1)
        sums = (self.weight[:, None] * self.white).sum(axis=0)
        pooled = (sums**2).sum(axis=0) / (self.weight.sum(axis=0) + 1e-300)
        most = np.maximum(_normal_score(each.max(axis=0), self.n_terms), 0.0)
        most = np.sqrt(np.maximum(most**2 - 2 * np.log(known), 0.0))
        summed = _normal_score(each.sum(axis=0), self.n_terms * known)
        return np.maximum.reduce([_normal_score(pooled, self.n_terms), summed, most])


def _normal_score(statistic: Array, dof: Array) -> Array:
    """Of a chi-square, by the signed root of its deviance, which holds far into the tail."""
    ratio = np.maximum(statistic / dof, 1e-12)
    deviance = np.maximum(dof * (ratio - 1 - np.log(ratio)), 0.0)
    return np.sign(ratio - 1) * np.sqrt(deviance) + np.sqrt(2 / (9 * dof))


def log_factors(sample: Sample, subsets: Array, sizes: list[Size]) -> Array:
    """For a link in just the vertices of each subset (Z, K), shape (Z, RELATIONS, sizes, P).

    Its values there are equal, similar, unrelated, or multiples of one another.
    """
    white, weight, d = sample.white, sample.weight, sample.n_terms
    squares = (white**2).sum(axis=1)
    factors = np.empty((len(subsets), RELATIONS, len(sizes), len(d)))
    along = sample.along()

    def agreement(weight: Array) -> Array:
        """The log-likelihood of the lengths about their mean, but for the weights' product."""
        total = subsets @ weight + 1e-100
        spread = subsets @ (weight * along**2) - (subsets @ (weight * along)) ** 2 / total
        return -(spread + np.log(total)) / 2

    def shared(weight: Array, size: Size) -> Array:
        sums = np.tensordot(subsets, weight[:, None] * white, 1)
        return size.log_factor(subsets @ weight, (sums**2).sum(axis=1), d)

    if_equal = agreement(weight)
    for j, size in enumerate(sizes):
        widening = 1 + weight * (SIMILAR * size.norm**2 / d)
        scatter = (weight * squares * (1 - 1 / widening) - d * np.log(widening)) / 2
        factors[:, 0, j] = shared(weight, size)
        factors[:, 1, j] = shared(weight / widening, size) + subsets @ scatter
        factors[:, 2, j] = subsets @ size.log_factor(weight, weight**2 * squares, d)
        widening = 1 + weight * (SIMILAR * size.norm**2)
        if_scaled = agreement(weight / widening) - subsets @ np.log(widening) / 2
        factors[:, 3, j] = factors[:, 0, j] + if_scaled - if_equal
    return factors
