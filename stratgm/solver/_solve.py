"""The one entry to all solvers, and `stratgm.solve`, its public face.

A problem carries the methods that may suit it. `minimize` tries them in turn, with ADMM last, which
suits every problem. A method that wraps another, as screening does, changes the problem and calls
`minimize` again. Fits, tuning, paths and checkpoints all enter here, so they all get the same
methods.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stratgm._checks import listing, positive, whole_number
from stratgm._typing import Array
from stratgm.distributed._backend import Backend, Parcel
from stratgm.distributed._choose import as_backend
from stratgm.graphs import as_graph
from stratgm.losses._base import Loss
from stratgm.losses._check import check_structure
from stratgm.penalties._base import Penalty
from stratgm.penalties._couplings import Coupling, CouplingChoice, make_coupling
from stratgm.penalties._separable import SeparablePenalty
from stratgm.solver._checkpoint import Checkpoint, checkpoint_path
from stratgm.solver._options import SolveOptions
from stratgm.solver._problem import Problem, loss_weights, sort_penalties
from stratgm.solver._recovery import iterate_safely
from stratgm.solver._solution import Record, Solution, Start, warn_of_no_convergence


def solve(
    loss: Loss,
    graph: Any,
    *,
    penalties: Iterable[Penalty | SeparablePenalty] = (),
    coupling: str | CouplingChoice | None = "laplacian",
    strength: float | Mapping[str, float] = 1.0,
    fuse_diagonal: bool = True,
    weighting: str = "proportional",
    tol: float = 1e-6,
    max_iter: int = 10_000,
    start: Solution | Array | None = None,
    backend: str | Backend = "local",
    n_jobs: int | None = None,
    verbose: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Solution:
    """Minimise ``sum(m_k * loss_k) + sum(penalties) + strength * coupling`` over a graph.

    Parameters
    ----------
    loss : stratgm.losses.Loss
        The average loss of each vertex, in the graph's order.
    graph : Graph, NetworkX graph or sparse adjacency matrix
    penalties : iterable of penalties from `stratgm.penalties`, or of your own
        Each is applied at every vertex.
    coupling : {"laplacian", "fused", "network", "group", None} or stratgm.penalties.Eigen
    strength : float, or dict by factor name for a product graph
    fuse_diagonal : bool
        Whether the fused coupling includes the diagonal links.
    weighting : {"proportional", "count", "equal"}
        m_k is ``N_k * K / N``, ``N_k``, or 1 where there are samples.
    tol : float
        The relative error of the objective to aim for.
    max_iter : int
    start : Solution or ndarray of shape (K, d), optional
        Where to start from.
    backend : "local", "ray" or stratgm.distributed.RayBackend
    n_jobs : int, optional
        The number of cores to use; by default all.
    verbose : bool, optional
        By default long fits show a progress bar in a terminal or notebook.
    checkpoint : path, optional
        A file in which the state is saved now and then, and from which the same problem resumes.

    Returns
    -------
    Solution
    """
    graph = as_graph(graph)
    check_structure(loss)
    if len(loss.counts) != len(graph):
        name = type(loss).__name__
        raise ValueError(f"{name} has {len(loss.counts)} vertices but the graph has {len(graph)}")
    row_penalties, link_terms = sort_penalties(penalties, loss)
    problem = Problem(
        loss,
        loss_weights(loss.counts, weighting),
        row_penalties,
        link_terms,
        make_coupling(coupling, graph, strength, fuse_diagonal or not loss.layout.diagonal.any()),
    )
    if not row_penalties and not link_terms.ridge.all():
        check_determined(problem.coupling, loss.counts)
    options = SolveOptions(
        tol=positive("tol", tol),
        max_iter=whole_number("max_iter", max_iter),
        backend=backend,
        n_jobs=n_jobs,
        verbose=verbose,
        keep_state=True,
        checkpoint=checkpoint,
    )
    return minimize(problem, start, options)


def minimize(problem: Problem, start: Start, options: SolveOptions) -> Solution:
    """Solve by the first method that takes the problem. Each sees only the methods after it."""
    inner = replace(options, warns=False)
    for position, method in enumerate(problem.methods, 1):
        solution = method(replace(problem, methods=problem.methods[position:]), start, inner)
        if solution is not None:
            break
    else:
        solution = _admm(problem, start, inner)
    if options.warns and not solution.converged:
        warn_of_no_convergence(solution.n_iter, options.max_iter, solution.gap, options.tol)
    return solution


def _admm(problem: Problem, start: Start, options: SolveOptions) -> Solution:
    tol, max_iter = options.tol, options.max_iter
    first = _as_parcel(start, (len(problem.weights), problem.loss.layout.size))
    path = checkpoint_path(options.checkpoint)
    saver = None if path is None else Checkpoint(path, problem)
    place = as_backend(options.backend)
    wanted = ["result", "state"] if options.keep_state else ["result"]
    with (
        Record(tol, options.verbose) as record,
        place._open(problem, place._cores(options.n_jobs)) as workers,
    ):
        results = iterate_safely(workers, problem, first, tol, max_iter, saver, record.add, wanted)
    return record.solution(results[0].matrices[0], results[1] if options.keep_state else None)


def check_determined(coupling: Coupling, counts: Array) -> None:
    """Refuse vertices that have no samples and nothing to borrow from."""
    for diagonal, reason in (
        (False, "are coupled to no vertex that has any; " + coupling.remedy),
        (True, "their diagonal links are not coupled; set fuse_diagonal=True"),
    ):
        ties = coupling.ties(diagonal)
        lost = np.flatnonzero(np.bincount(ties, weights=counts)[ties] == 0)
        if len(lost):
            labels = listing((coupling.graph.labels[k] for k in lost.tolist()), len(lost))
            raise ValueError(f"the vertices {labels} have no data and {reason}")


def _as_parcel(start: Start, shape: tuple[int, int]) -> Parcel | None:
    if start is None:
        return None
    theta = np.array(start.theta if isinstance(start, Solution) else start, float, order="C")
    if theta.shape != shape or not np.isfinite(theta).all():
        raise ValueError(f"start must be finite and have shape {shape}; it has {theta.shape}")
    return start._state if isinstance(start, Solution) and start._state else Parcel((theta,))
