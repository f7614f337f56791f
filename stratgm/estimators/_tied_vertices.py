"""Checks on the groups of vertices that a coupling ties together.

Tied vertices can only run off to infinity together, so whether an optimum exists is a question
about their pooled data.
"""

import numpy as np

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.penalties._couplings import Coupling, Separate


def pooled_over(ties: Array, statistic: Array) -> Array:
    """The sums over each group of tied vertices."""
    sums = np.zeros((ties.max() + 1, *statistic.shape[1:]))
    np.add.at(sums, ties, statistic)
    return sums


def name_vertices(coupling: Coupling, ties: Array, group: int) -> str:
    members = np.flatnonzero(ties == group)
    if len(members) == len(ties):
        return "the data"
    labels = listing((coupling.graph.labels[k] for k in members.tolist()), len(members))
    return f"vertex {labels}" if len(members) == 1 else f"the coupled vertices {labels}"


def refuse_absent(coupling: Coupling, totals: Array, outcomes: list[str], penalty: str) -> None:
    """Raise if an outcome never occurs in a group of vertices whose intercepts are tied.

    Its intercept would fall for ever. ``totals`` has shape (K, outcomes).
    """
    ties = coupling.ties(diagonal=True)
    absent = np.argwhere(pooled_over(ties, totals) <= 0)
    if not len(absent):
        return
    group, outcome = absent[0]
    if not totals[:, outcome].any():
        first = ""
    elif isinstance(coupling, Separate):
        first = "use a coupling along edges, such as 'laplacian', with a positive strength, or "
    elif (ties != coupling.ties(diagonal=False)).any():
        first = "set fuse_diagonal=True, or "
    else:
        first = "add an edge to a vertex that has some, or "
    others = len(np.unique(absent[:, 0])) - 1
    raise ValueError(
        f"the problem has no finite optimum: there is no {outcomes[outcome]} in "
        f"{name_vertices(coupling, ties, group)}"
        + (f" (and {others:,} more lack an outcome)" if others else "")
        + f". To fit it, {first}set {penalty}."
    )
