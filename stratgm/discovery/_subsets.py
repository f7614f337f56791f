"""Which of a few vertices have each link: a mixture over all their subsets.

The weights of the subsets, of the sizes, and of how alike a link's values are, are learnt from all
links by EM. So vertices borrow from each other as far as the data shows them to be alike.
"""

from __future__ import annotations

import numpy as np

from stratgm._typing import Array
from stratgm.discovery._slab import RELATIONS, Presence, Sample, Size, log_factors

MOST_VERTICES = 8
ENTRIES = 2**21  # of the Bayes factors that are held at once
ITERATIONS = 100
# Imagined links that are added to the counts. They decide only where the data says little.
ABSENT, COMMON = 10.0, 2.0
ALIKE = 10.0  # how firmly subsets of one kind are held to equal weights


def presence(sample: Sample, edges: Array) -> Presence:
    n_vertices, sizes = len(sample.weight), sample.sizes()
    subsets = (np.arange(1, 2**n_vertices)[:, None] >> np.arange(n_vertices) & 1).astype(float)
    length = ENTRIES // (RELATIONS * len(subsets) * len(sizes))
    few, stands_for = sample.representative(length)
    absent, by_subset, by_value = _learn(
        *_scaled(few, subsets, sizes), stands_for, _kinds(subsets, edges)
    )
    parts = []
    for part in sample.chunks(length):
        null, factors = _scaled(part, subsets, sizes)
        mass = by_subset[:, None] * (by_value @ factors)
        mass /= mass.sum(axis=0) + absent * null
        parts.append((subsets.T @ mass, mass[-1], mass[2 ** np.arange(n_vertices) - 1]))
    return Presence.joined(parts)


def _scaled(sample: Sample, subsets: Array, sizes: list[Size]) -> tuple[Array, Array]:
    """The likelihoods of no link (P,) and of the others (Z, RELATIONS * sizes, P), at most 1."""
    logs = log_factors(sample, subsets, sizes)
    is_single = subsets.sum(axis=1) == 1
    logs[is_single] = logs[is_single, :1]
    logs = logs.reshape(len(subsets), -1, logs.shape[-1])
    top = np.maximum(logs.max(axis=(0, 1)), 0.0)
    return np.exp(-top), np.exp(np.maximum(logs - top, -200.0))


def _kinds(subsets: Array, edges: Array) -> Array:
    """Subsets are of one kind if they have as many vertices and cut as many edges."""
    cut = (subsets[:, edges[:, 0]] != subsets[:, edges[:, 1]]).sum(axis=1)
    return np.unique(np.c_[subsets.sum(axis=1), cut], axis=0, return_inverse=True)[1].ravel()


def _learn(
    null: Array, factors: Array, stands_for: Array, kind: Array
) -> tuple[float, Array, Array]:
    n_subsets, n_values, _ = factors.shape
    members, flat = np.bincount(kind), factors.reshape(n_subsets * n_values, -1)
    absent, by_subset = 0.9, 0.1 / len(members) / members[kind]
    by_value = np.full(n_values, 1 / n_values)
    for _ in range(ITERATIONS):
        prior = np.outer(by_subset, by_value)
        share = stands_for / (prior.ravel() @ flat + absent * null)
        counts = prior * (flat @ share).reshape(prior.shape)
        own = counts.sum(axis=1)
        of_kind = np.bincount(kind, own)[kind]
        by_subset = (of_kind + 1e-3) * (own + ALIKE) / (of_kind + ALIKE * members[kind])
        by_subset[-1] += COMMON * min(own[-1], 1.0)
        absent = absent * (null @ share) + ABSENT
        total = absent + by_subset.sum()
        absent, by_subset = absent / total, by_subset / total
        values = counts.sum(axis=0).reshape(RELATIONS, -1)
        values = np.outer(values.sum(axis=1) + 1.0, values.sum(axis=0) + 1 / values.shape[1])
        by_value = values.ravel() / values.sum()
    return absent, by_subset, by_value
