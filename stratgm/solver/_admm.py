"""The one ADMM loop, in its Douglas-Rachford form.

The loss and each non-smooth term have a copy p of the parameter z, or of its edge differences,
and a dual variable y. The state is ``v = p + y / rho``. One iteration is

    p = prox(v)                    for each term on its own
    z = consensus(2 p - v)         a Laplacian system, or a closed form
    v = v + relaxation * (z - p)   which Anderson acceleration extrapolates

The loop itself handles only scalars. The arrays stay with the workers.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from stratgm.distributed._backend import Args, Parcel, Workers
from stratgm.graphs._reuse import reusing
from stratgm.solver._anderson import RELAXATION, Anderson, Products
from stratgm.solver._problem import Problem
from stratgm.solver._rho import Schedule
from stratgm.solver._stopping import StoppingRule

# The error allowed in an inexact prox or linear solve, as a share of the last residual.
INEXACTNESS = 0.02
FIRST_ACCURACY = 1e-3
RESUMED_ACCURACY = 1e-8  # a rough first prox would undo the progress of a saved state
# With nothing to agree on, a tiny rho makes the first prox the answer.
UNPENALIZED_RHO = 1e-9


class Iteration(NamedTuple):
    residual: float
    objective: float  # NaN where it was not measured
    gap: float  # relative; a forecast where the objective was not measured
    converged: bool
    duality_gap: float = np.nan  # absolute, where it is proven


class Iterated(Protocol):
    """What the loop needs to know of a problem. Only a `Problem` can be given a start."""

    @property
    def is_unpenalized(self) -> bool: ...

    @property
    def memory(self) -> int: ...

    @property
    def coupling(self) -> Any: ...


def begin(workers: Workers, problem: Iterated, start: Parcel | None) -> float:
    """Set the state from a full state, a parameter or nothing; return the objective's size."""
    if start is not None:
        workers.distribute("guess", Parcel(start.matrices[:1]))
    share = UNPENALIZED_RHO if problem.is_unpenalized else 1.0
    with reusing(problem.coupling.graph):  # the column blocks of this process share its analysis
        (size,) = workers.exchange("first_guess", "start", "begin", share)
    if start and cast(Problem, problem).fits(start) and not problem.is_unpenalized:
        workers.distribute("resume", start)
    return float(size)


def _is_consensus_exact(workers: Workers) -> bool:
    """Pieces of the graph, which agree by conjugate gradients, answer with a zero."""
    counts = workers.columns("count_exact")
    return bool(0 < counts[0] == counts[-1])


def iterate(
    workers: Workers,
    problem: Iterated,
    size: float,
    tol: float,
    max_iter: int,
    is_resumed: bool = False,
) -> Iterator[Iteration]:
    """Run until the gap is small enough. The last iteration always measures its candidate."""
    anderson = Anderson(problem.memory, 1.0 if problem.is_unpenalized else RELAXATION)
    rule, schedule = StoppingRule(tol, size), Schedule()
    first_accuracy = RESUMED_ACCURACY if is_resumed else FIRST_ACCURACY
    prox_accuracy, solve_accuracy = (0.0 if problem.is_unpenalized else first_accuracy), np.inf
    step: Args = ()

    for iteration in range(1, max_iter + 1):
        workers.exchange("prox_inputs", "prox", "take_prox_results", prox_accuracy, send_args=step)
        if iteration == schedule.due and not problem.is_unpenalized:
            total, n_blocks = workers.columns("review_rho")
            schedule.reviewed(iteration, total / n_blocks)
            if total:
                anderson.restart()
        numbers = workers.columns("consensus", solve_accuracy, *anderson.position())
        products = Products(numbers[1:])
        if not np.isfinite(products.residual):
            raise FloatingPointError(
                f"iteration {iteration} produced NaN or infinity: a prox returned one, "
                "or the problem has no finite optimum"
            )

        rule.observe(products.residual, np.sqrt(numbers[0]))
        if iteration == max_iter or rule.is_due():
            found = workers.exchange("candidate", "evaluate", "take_candidate")
            upper, lower, hidden, dual_square, n_unbounded = found
            more_upper, more_lower = workers.columns("evaluate")
            is_provable = not n_unbounded and _is_consensus_exact(workers)
            cross = np.sqrt(dual_square) * products.residual if is_provable else None
            if rule.measure(upper + more_upper, lower + more_lower, hidden, cross):
                workers.columns("keep_candidate")
            yield Iteration(products.residual, rule.objective, rule.gap, rule.is_met(), rule.proven)
            if rule.is_met():
                return
        else:
            yield Iteration(products.residual, np.nan, rule.forecast(), False)

        if not anderson.rejects(products) and not problem.is_unpenalized:
            solve_accuracy = INEXACTNESS * products.residual
            prox_accuracy = min(FIRST_ACCURACY, solve_accuracy / (products.state or 1.0))
        step = anderson.next_step(products)
