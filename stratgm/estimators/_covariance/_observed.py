"""The covariance model's side of EM: its loss on other statistics, and what gaps leave unknown."""

import copy
from typing import Any

import numpy as np

from stratgm._checks import listing, warn
from stratgm._typing import Array
from stratgm.data._summary import Summary
from stratgm.estimators._em import EM
from stratgm.estimators._full_solution import FullSolution
from stratgm.estimators._kept_rows import first_covariances
from stratgm.kernels._groups import grouped_sums
from stratgm.losses._base import Loss
from stratgm.losses._gaussian import GaussianLoss, rotate
from stratgm.penalties._couplings import Coupling
from stratgm.solver._solution import Solution

INFLATED = 4.0  # times the greatest variance at the vertices that measure a variable


def expectation_maximization(summary: Summary, df: float | None) -> EM:
    patterns, centring = summary.statistics["patterns"], summary.statistics["centring"]
    return EM(patterns, centring, first_covariances(summary), _loss_of, _precision_of, df)


def _loss_of(loss: Loss, covariances: Array) -> Loss:
    assert isinstance(loss, GaussianLoss)
    other = copy.copy(loss)
    other.covariances = rotate(loss.packing.pack(covariances), loss.packing, loss.axes)
    return other


def _precision_of(loss: Loss, solution: Solution) -> Array:
    assert isinstance(loss, GaussianLoss)
    low_rank = FullSolution.of(solution).low_rank
    theta = solution.theta if low_rank is None else solution.theta - low_rank
    return loss.packing.unpack(
        theta if loss.axes is None else rotate(theta, loss.packing, loss.axes.T)
    )


def check_measured(
    summary: Summary, coupling: Coupling, is_held: Array | None, is_shrunk: bool
) -> None:
    """Refuse variances and links that no row bears on, and that no other term determines.

    ``is_held`` marks the pairs whose precision is zero, and ``is_shrunk`` says that a penalty
    draws the others there.
    """
    variables, labels = summary.schema.variables, coupling.graph.labels

    def where(ties: Array, group: Any) -> str:
        members = np.flatnonzero(ties == group).tolist()
        names = listing((labels[k] for k in members), len(members))
        noun = "vertex" if len(members) == 1 else "the coupled vertices"
        return "" if len(members) == len(ties) else f" at {noun} {names}"

    ties = coupling.ties(diagonal=True)
    seen = grouped_sums(summary.statistics["centring"].seen, ties, ties.max() + 1)
    if len(blank := np.argwhere(seen == 0)):
        group, column = blank[0]
        raise ValueError(
            f"column {variables[column]!r} has no value{where(ties, group)}, and no coupling ties "
            "its variance there to a vertex that has any; use a coupling along edges with a "
            "positive strength and fuse_diagonal=True, or remove the column"
        )
    patterns = summary.statistics["patterns"]
    if is_shrunk or not patterns.missing.any():
        return
    ties, n = coupling.ties(diagonal=False), len(variables)
    together = grouped_sums(patterns.pair_counts.reshape(-1, n * n), ties, ties.max() + 1)
    is_apart = (together.reshape(-1, n, n) == 0) & (True if is_held is None else ~is_held)
    if len(apart := np.argwhere(is_apart)):
        group, i, j = apart[0]
        raise ValueError(
            f"no row{where(ties, group)} has both {variables[i]!r} and {variables[j]!r}, so "
            "nothing determines their link; set alpha or ridge above 0, or name the pair in zeros"
        )


def warn_of_inflated(summary: Summary, covariances: Array) -> None:
    """Under a weak coupling the likelihood makes a hidden factor of a variable that is absent."""
    variances, seen = np.einsum("kii->ki", covariances), summary.statistics["centring"].seen > 0
    ratios = variances / np.where(seen, variances, 0.0).max(axis=0)
    ratios[summary.statistics["counts"] == 0] = 0.0
    k, j = np.unravel_index(ratios.argmax(), ratios.shape)
    if ratios[k, j] > INFLATED:
        labels, names = summary.schema.graph.labels, summary.schema.variables
        others = [
            (int(at), int(i)) for at, i in np.argwhere(ratios > INFLATED) if (at, i) != (k, j)
        ]
        more = listing(((labels[at], names[i]) for at, i in others), len(others))
        warn(
            f"vertex {labels[int(k)]!r} never measures "
            f"{names[j]!r}, and the fit uses it there as a hidden factor, with "
            f"{ratios[k, j]:,.0f} times its greatest variance elsewhere. Do not trust its links "
            "or imputed values there; raise strength, or set latent."
            + f" The same holds for the (vertex, variable) {more}."
            * bool(others),
            RuntimeWarning,
        )
