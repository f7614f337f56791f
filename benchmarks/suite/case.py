"""What a benchmark problem consists of, and the two ways to drive a solver."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

GAP = 1e-6
OURS = "stratgm"


class Outcome(NamedTuple):
    parameters: Any
    iterations: int | None = None
    converged: bool | None = None
    clock: tuple[float, float] | None = None  # wall and CPU seconds, if another process ran it


@dataclass
class Solver:
    name: str
    run: Callable[..., Any]
    _: KW_ONLY
    seconds: float = 15.0  # no run is started once this much has been spent
    warm_up: Callable[[], float] | None = None  # compiles, and returns the seconds that took


@dataclass
class ByTolerance(Solver):
    """``run(tol, threads)`` returns an `Outcome`. The tolerances are tried from loose to tight."""

    _: KW_ONLY
    tolerances: Sequence[float] = tuple(10.0**-k for k in range(2, 11))


@dataclass
class ByIteration(Solver):
    """``run(observe, **variant)`` iterates until ``observe`` raises.

    After every iteration it calls ``observe`` with each iterate that could serve as the answer.
    The variants are tried in order while time remains, so the likely best goes first.
    """

    _: KW_ONLY
    variants: Sequence[Mapping[str, Any]] = ({},)


@dataclass
class Case:
    objective: Callable[[Any], float]  # plain NumPy, independent of every solver
    packed_size: int  # the number of free parameters
    ours: ByTolerance
    peers: Sequence[Solver] = ()


def relative_gap(objective: float, best: float) -> float:
    return (objective - best) / max(1.0, abs(best))


def our_solver(
    model: Any,
    read: Callable[[Any], Any],
    X: np.ndarray,
    per_row: Mapping[str, Any],
    **options: Any,
) -> ByTolerance:
    """A whole ``fit`` from the rows, with nothing set but ``tol`` and ``n_jobs``.

    ``read`` takes the parameters from the fitted model.
    """

    def run(tol: float, threads: int) -> Outcome:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # `converged_` is recorded instead
            fitted = copy.copy(model)  # `clone` and `set_params` would add milliseconds
            fitted.tol, fitted.n_jobs, fitted.verbose = tol, threads, False
            fitted.fit(X, **per_row)
        return Outcome(read(fitted), int(fitted.n_iter_), bool(fitted.converged_))

    return ByTolerance(OURS, run, **options)
