"""The loop, made to outlive its workers and its process."""

from collections.abc import Callable

import numpy as np

from stratgm.distributed._backend import Parcel, Workers, WorkersLost
from stratgm.solver._admm import Iterated, Iteration, begin, iterate
from stratgm.solver._checkpoint import Checkpoint


def iterate_safely(
    workers: Workers,
    problem: Iterated,
    start: Parcel | None,
    tol: float,
    max_iter: int,
    checkpoint: Checkpoint | None,
    report: Callable[[Iteration], None],
    results: list[str],
) -> list[Parcel]:
    """Report every iteration, and collect ``results`` from the column blocks at the end.

    Iterations that are repeated after a loss count towards ``max_iter``.
    """
    done = 0
    while True:
        try:
            saved = checkpoint.load(workers) if checkpoint else None
            size = begin(workers, problem, saved or start)
            is_resumed = workers.rewind() or saved is not None
            previous, left = np.inf, max(1, max_iter - done)
            for step in iterate(workers, problem, size, tol, left, is_resumed):
                done += 1
                report(step)
                # A rise may be an accelerated step that is about to be undone.
                if step.residual <= previous and not step.converged:
                    workers.protect()
                    if checkpoint and checkpoint.pace.is_due():
                        checkpoint.save(workers)
                previous = step.residual
            if checkpoint:
                checkpoint.save(workers)
            return [workers.collect(name) for name in results]
        except WorkersLost as error:
            workers.recover(error)
