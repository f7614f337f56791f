"""The prox of one scalar link across a few classes, under any coupling that splits by entry.

With a stiffness of its own for each class, it minimises

    sum((stiffness + ridge) z^2 / 2 - pull z + threshold |z|) + coupling(z).

The fused coupling is solved exactly on any graph by trying every set of classes: the set with the
highest common value takes it, and the search goes on among the rest.
"""

from typing import NamedTuple

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit, subroutine

MOST_STEPS = 100


class ClassTerms(NamedTuple):
    """The ridge, and at most one coupling; the others are zero or empty."""

    ridge: float = 0.0
    group: float = 0.0
    cuts: Array = np.empty(0)  # fused: from `cut_weights`
    fuses_diagonal: bool = False
    adjacency: Array = np.empty((0, 0))  # Laplacian


def cut_weights(count: int, edges: Array, weights: Array) -> Array:
    """The weight of the edges that leave each set of classes, whose bits are its position."""
    sets = np.arange(2**count)[:, None]
    return (((sets >> edges[:, 0]) ^ (sets >> edges[:, 1])) & 1) @ weights.astype(float)


@subroutine
def class_prox(link: Array, terms: ClassTerms, is_diagonal: bool) -> None:
    """The columns of ``link`` are the pull, the stiffness, the threshold, and z: a guess at it."""
    count = len(link)
    if len(terms.cuts) and (terms.fuses_diagonal or not is_diagonal):
        _fuse(link, terms.ridge, terms.cuts)
        return
    for _ in range(MOST_STEPS):  # Gauss-Seidel, which without a Laplacian is done at once
        moved, size = 0.0, 0.0
        for k in range(count):
            pull, stiffness = link[k, 0], link[k, 1] + terms.ridge
            for other in range(len(terms.adjacency)):
                pull += terms.adjacency[k, other] * link[other, 3]
                stiffness += terms.adjacency[k, other]
            z = (pull - min(max(pull, -link[k, 2]), link[k, 2])) / stiffness
            moved, size = moved + abs(z - link[k, 3]), size + abs(z)
            link[k, 3] = z
        if not len(terms.adjacency) or moved <= 1e-12 * size:
            break
    if terms.group > 0 and not is_diagonal:
        _shrink_group(link, terms.ridge, terms.group)


@subroutine
def _shrink_group(link: Array, ridge: float, group: float) -> None:
    """Newton's method on the norm of z. It rises to the root, as in a trust region's equation."""
    norm = 0.0
    for _ in range(MOST_STEPS):
        square, slope = 0.0, 0.0
        for k in range(len(link)):
            stiffness = link[k, 1] + ridge
            inverse = 1 / (stiffness * norm + group)
            part = (stiffness * link[k, 3] * inverse) ** 2
            square, slope = square + part, slope + part * stiffness * inverse
        if square <= 1:
            break
        step = (np.sqrt(square) - 1) * square / slope
        norm += step
        if step <= 1e-7 * norm:  # what is left is its square
            break
    for k in range(len(link)):
        stiffness = link[k, 1] + ridge
        link[k, 3] = 0.0 + link[k, 3] * stiffness * norm / (stiffness * norm + group)


@subroutine
def _fuse(link: Array, ridge: float, cuts: Array) -> None:
    count = len(link)
    for k in range(count):
        link[k, 3] = 0.0
    free = len(cuts) - 1
    for sign in (1.0, -1.0):
        above = 0
        while free:
            best, level, chosen = 0, 0.0, free
            while chosen:
                pull, stiffness = cuts[above] - cuts[above | chosen], 0.0
                for k in range(count):
                    if chosen >> k & 1:
                        pull += sign * link[k, 0] - link[k, 2]
                        stiffness += link[k, 1] + ridge
                if pull > level * stiffness:
                    best, level = chosen, pull / stiffness
                chosen = (chosen - 1) & free
            if not best:
                break
            for k in range(count):
                if best >> k & 1:
                    link[k, 3] = sign * level
            above, free = above | best, free ^ best


@jit(_nrt=False)
def prox_links(links: Array, is_diagonal: Array, terms: ClassTerms) -> None:
    """`class_prox` on each of a stack, shape (links, K, 4)."""
    for at in range(len(links)):
        class_prox(links[at], terms, is_diagonal[at])


def coupling_values(z: Array, is_diagonal: Array, terms: ClassTerms) -> Array:
    """The group or fused coupling of each row of z, shape (links, K)."""
    if not len(terms.cuts):
        return terms.group * np.linalg.norm(z, axis=1) * ~is_diagonal
    order = np.argsort(z, axis=1)
    crossing = terms.cuts[np.cumsum(1 << order, axis=1)[:, :-1]]
    values = (crossing * np.diff(np.take_along_axis(z, order, axis=1))).sum(axis=1)
    return values * (terms.fuses_diagonal | ~is_diagonal)


def class_prox_numpy(
    pull: Array, stiffness: Array, thresholds: Array, terms: ClassTerms, is_diagonal: bool
) -> Array:
    """The twin of `class_prox`, by projected gradient steps on the dual of the norms."""
    count = len(pull)
    hessian, unit = np.diag(stiffness + terms.ridge), np.eye(count)
    if len(terms.adjacency):
        hessian += np.diag(terms.adjacency.sum(axis=1)) - terms.adjacency
    i, j = np.triu_indices(count, 1)
    fusion = np.zeros(len(i))
    if len(terms.cuts) and (terms.fuses_diagonal or not is_diagonal):
        fusion = (terms.cuts[1 << i] + terms.cuts[1 << j] - terms.cuts[1 << i | 1 << j]) / 2
    rows, limits = np.vstack([unit, unit[i] - unit[j], unit]), np.r_[thresholds, fusion]
    inverse, radius = np.linalg.inv(hessian), terms.group * (not is_diagonal)
    step, dual = 1 / np.linalg.norm(rows @ inverse @ rows.T, 2), np.zeros(len(rows))
    for _ in range(100_000):
        new = dual + step * rows @ inverse @ (pull - dual @ rows)
        new[:-count] = new[:-count].clip(-limits, limits)
        new[-count:] *= min(1.0, radius / (np.linalg.norm(new[-count:]) or 1.0))
        dual, moved = new, np.abs(new - dual).max()
        if moved < 1e-14:
            break
    return inverse @ (pull - dual @ rows)
