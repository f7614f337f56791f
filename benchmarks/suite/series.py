"""The time-series problems and their baselines, which granger.py and ar.py define."""

import functools
import itertools
from collections.abc import Callable
from operator import attrgetter
from unittest import mock

import ar
import granger

from stratgm import StratifiedAR, StratifiedGranger, graphs
from suite.case import ByIteration, ByTolerance, Case, Outcome, our_solver

RAW = {"center": "none", "standardize": False}


def granger_case(n: int, lags: int, n_classes: int, with_cvxpy: bool) -> Case:
    penalties = {"alpha": 0.1, "strength": 0.05}
    problem = granger.Case(n, lags, n_classes, **penalties)
    model = StratifiedGranger(graphs.path(n_classes), lags=lags, **penalties, **RAW)
    ours = our_solver(model, attrgetter("coef_"), problem.X, {"strata": problem.strata})

    def clarabel(tol: float, threads: int) -> Outcome:
        with mock.patch.object(granger, "GAP", tol):  # which it passes on as Clarabel's tolerances
            return Outcome(problem.solve_with_cvxpy()[0])

    options = {"tolerances": (1e-5, 1e-6, 1e-7, 1e-8), "seconds": 25, "warm_up": _import_cvxpy}
    peers = [ByTolerance("CVXPY with Clarabel", clarabel, **options)] if with_cvxpy else []
    return Case(problem.objective, n_classes * lags * n * n, ours, peers)


def _import_cvxpy() -> float:
    import cvxpy  # noqa: F401

    return 0.0


def ar_case(n: int) -> Case:
    """The baseline starts from the covariance; stratgm starts from the rows."""
    X, C = ar.problem(n)
    ours = our_solver(StratifiedAR(lags=ar.LAGS, alpha=ar.GAMMA, **RAW), ar.factor, X, {})

    def baseline(observe: Callable[..., None], search: str) -> None:
        for _, factor in itertools.islice(ar.gradient_projection(C, search == "arc"), 1, None):
            observe(factor)

    variants = [{"search": "arc"}, {"search": "line"}]
    peer = ByIteration("gradient projection", baseline, variants=variants, seconds=20)
    size = n * (n + 1) // 2 + ar.LAGS * n * n
    return Case(functools.partial(ar.objective, C), size, ours, [peer])
