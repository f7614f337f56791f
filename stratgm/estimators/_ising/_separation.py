"""Whether the pseudo-likelihood has a finite optimum.

It has none if some change of the unpenalised entries makes an answer more likely and none less so.
Tied vertices must change together, so their rows are pooled. A constant item and a pair with an
empty cell show in the counts. Other cases need Newton's method: a step that moves no log odds by as
much as 1 proves that an optimum exists, and with separation every step moves some by more.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special
from scipy.sparse.linalg import LinearOperator, cg

from stratgm._checks import listing, warn
from stratgm._typing import Array
from stratgm.estimators._tied_vertices import name_vertices, pooled_over
from stratgm.kernels._groups import grouped_sums, groups
from stratgm.losses._ising import IsingLoss, diagonals, distinct_rows
from stratgm.penalties._couplings import Coupling, Group
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Start

EMPTY = 1e-12  # a cell's share of the rows that is rounding
MOST_NEWTON_STEPS = 25
SMALL_STEP = 0.1  # in log odds
UNBOUNDED = "the problem has no finite optimum: "


def refuse_separation(
    items: list[Any], problem: Problem, start: Start, options: SolveOptions
) -> None:
    """A method that solves nothing. As one, it runs only where a problem is really solved."""
    if not hasattr(problem.coupling, "structure"):
        _check_separation(problem, items)
        return
    # Selection's refit on the links that it found. Its loss has a limit, which is enough to rank
    # it, and refusing would rule out every candidate with the strongest link.
    try:
        check_counts(problem, items, "Its size means nothing; set ridge above 0")
    except ValueError as error:
        warn(f"without the penalty on its links, {error}", RuntimeWarning)


def check_counts(
    problem: Problem, items: list[Any], remedy: str = "Set alpha or ridge above 0, or remove one"
) -> None:
    """Refuse a constant item, and a pair of items with an answer that never occurs."""
    loss, coupling = problem.loss, problem.coupling
    assert isinstance(loss, IsingLoss)
    own, ties = coupling.ties(diagonal=True), coupling.ties(diagonal=False)
    counts = pooled_over(own, loss.counts)[:, None, None]
    both = pooled_over(own, loss.moments * loss.counts[:, None, None]) / counts
    means, is_free = diagonals(both), diagonals(_free(problem, own))
    for group, i in np.argwhere(is_free & (np.minimum(means, 1 - means) <= EMPTY))[:1]:
        raise ValueError(
            f"{UNBOUNDED}item {items[i]!r} is always {means[group, i]:.0f} in "
            f"{name_vertices(coupling, own, group)}. Remove it, {_more_ties(coupling)}or set "
            "ridge above 0."
        )
    first, second = means[:, :, None], means[:, None, :]
    cells = {(1, 1): both, (1, 0): first - both, (0, 0): 1 - first - second + both}
    joined = np.zeros(len(both), int)
    joined[own] = ties
    movable = _free(problem, ties) & ~np.eye(len(items), dtype=bool)
    for (a, b), cell in cells.items():
        # The thresholds must follow the link, unless the empty cell is (1, 1).
        follows = (is_free[:, :, None] | bool(b)) & (is_free[:, None, :] | bool(a))
        occurs = pooled_over(joined, (cell > EMPTY) | ~follows) > 0
        for group, i, j in np.argwhere(movable & ~occurs)[:1]:
            raise ValueError(
                f"{UNBOUNDED}no row in {name_vertices(coupling, ties, group)} has {items[i]!r} = "
                f"{a} together with {items[j]!r} = {b}, so their link grows without end. {remedy}."
            )


def _check_separation(problem: Problem, items: list[Any]) -> None:
    """Refuse rows in which unpenalised links can predict some answers perfectly."""
    loss, coupling = problem.loss, problem.coupling
    assert isinstance(loss, IsingLoss)
    own, ties = coupling.ties(diagonal=True), coupling.ties(diagonal=False)
    links = _free(problem, ties) & ~np.eye(len(items), dtype=bool)
    if not links.any():
        return
    rows, thresholds = loss.local_rows(), diagonals(_free(problem, own))
    rows = distinct_rows(rows.arrays["X"], own[rows.vertex()], rows.arrays["weight"], own.max() + 1)
    joined = np.zeros(len(rows), int)
    joined[own], part = ties, rows.vertex()
    for group, index in groups(joined[part]):
        if not links[group].any():
            continue
        parts, among = np.unique(part[index], return_inverse=True)
        X, weight = rows.arrays["X"][index].astype(float), rows.arrays["weight"][index]
        moves = _lasting_moves(X, weight / weight.sum(), among, links[group], thresholds[parts])
        if len(found := np.flatnonzero(moves > SMALL_STEP)):
            names = listing((items[i] for i in found), len(found))
            raise ValueError(
                f"{UNBOUNDED}in {name_vertices(coupling, ties, group)}, the other items predict "
                f"some answers to {names} perfectly ({weight.sum():g} rows of {len(items)} "
                "items; too few rows, or items that depend on each other). Set alpha or ridge "
                "above 0."
            )


def _more_ties(coupling: Coupling) -> str:
    own, ties = coupling.ties(diagonal=True), coupling.ties(diagonal=False)
    if (own != ties).any():
        return "set fuse_diagonal=True, "
    return "couple the vertices along edges, " if own.any() else ""


def _free(problem: Problem, ties: Array) -> Array:
    """The entries that nothing penalises in any vertex of each group, shape (groups, n, n)."""
    loss, terms = problem.loss, problem.link_terms
    assert isinstance(loss, IsingLoss)
    held = (terms.thresholds > 0) | (terms.ridge > 0)
    if isinstance(problem.coupling, Group):
        held = held | ~loss.layout.diagonal
    if (structure := getattr(problem.coupling, "structure", None)) is not None:
        held = held | (structure.groups < 0)
    held = np.broadcast_to(held, (len(ties), loss.layout.size))
    return loss.packing.unpack(pooled_over(ties, held)) == 0


def _lasting_moves(X: Array, share: Array, part: Array, links: Array, thresholds: Array) -> Array:
    """How far the last Newton step moves each item's log odds. Each part has its own thresholds."""
    n, n_parts = X.shape[1], len(thresholds)
    # Free thresholds absorb the means of the columns, which makes the systems easy.
    columns = X - share @ X * thresholds.all()
    free, signs = np.vstack([links, thresholds]), 2 * X - 1

    def predictors(z: Array) -> Array:
        z = z.reshape(free.shape)
        return columns @ z[:n] + z[n:][part]

    def adjoint(values: Array, design: Array = columns) -> Array:
        products = design.T @ values
        sums = grouped_sums(values, part, n_parts)
        return (np.vstack([(products + products.T) / 2, sums]) * free).ravel()

    def newton_move(margins: Array, rtol: float) -> Array:
        misses = special.expit(-margins)
        weights = share[:, None] * misses * (1 - misses)
        diagonal = adjoint(weights, columns**2)
        diagonal[diagonal <= 0] = 1.0
        shape = free.size, free.size
        hessian = LinearOperator(shape, lambda z: adjoint(weights * predictors(z)), dtype=float)
        jacobi = LinearOperator(shape, lambda z: z / diagonal, dtype=float)
        descent = adjoint(share[:, None] * signs * misses)
        return signs * predictors(cg(hessian, descent, rtol=rtol, maxiter=300, M=jacobi)[0])

    def value(margins: Array) -> float:
        return float(share @ np.logaddexp(0.0, -margins).sum(axis=1))

    margins = np.zeros_like(X)
    for _ in range(MOST_NEWTON_STEPS):
        move = newton_move(margins, 1e-2)
        if np.abs(move).max() <= SMALL_STEP:
            move = newton_move(margins, 1e-5)  # a rough solution may have missed a flat direction
        if np.abs(move).max() <= SMALL_STEP:
            break
        length, ceiling = 1.0, value(margins) * (1 + 1e-12)
        while length > 1e-6 and not value(margins + length * move) <= ceiling:
            length /= 2
        margins += length * move
        if value(margins) < EMPTY:  # every answer is predicted
            return np.ones(n)
    return np.abs(move).max(axis=0)
