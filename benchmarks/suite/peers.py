"""Other packages, each set to minimise the same objective as a `Gaussian`.

None has a callback, so their iterates are read by wrapping a function that they call once per
iteration. Their own stopping rules are switched off, and their arithmetic is untouched.
"""

import contextlib
import functools
import io
import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from unittest import mock

import numpy as np
from scipy.sparse.csgraph import connected_components

from suite.case import ByIteration, ByTolerance, Outcome, Solver
from suite.gaussian import Gaussian

ENDLESS = 100_000
# Coordinate descent needs few sweeps, and both packages also cap their inner loops with this.
SWEEPS = 100
Observer = Callable[..., None]
_SMALL = np.eye(4) + 0.5


def _spy(module: Any, name: str, see: Callable[..., None]) -> Any:
    """While the context lasts, call ``see(result, *arguments)`` after each call of a function."""
    original = getattr(module, name)

    def wrapper(*arguments: Any, **options: Any) -> Any:
        result = original(*arguments, **options)
        see(result, *arguments)
        return result

    return mock.patch.object(module, name, wrapper)


def _compilation(call: Callable[[], object]) -> float:
    """The time by which a first call exceeds the second."""
    marks = [time.process_time()]
    with contextlib.redirect_stdout(io.StringIO()):
        for _ in range(2):
            call()
            marks.append(time.process_time())
    return max(2 * marks[1] - marks[0] - marks[2], 0.0)


def rho_variants(rho: float) -> list[Mapping[str, Any]]:
    """A fixed rho, then the package's default, then that rho's neighbours."""
    fixed = [{"rho": rho * factor, "adaptive": False} for factor in (1, 0.5, 2, 0.25, 4)]
    return [fixed[0], {"rho": 1.0, "adaptive": True}, *fixed[1:]]


def gglasso_joint(problem: Gaussian, rho: float, seconds: float) -> Solver:
    """GGLasso weights vertices equally, fuses along a path, and leaves the diagonal alone."""
    kind = {"fused": "FGL", "group": "GGL"}[str(problem.coupling)]

    def run(observe: Observer, rho: float, adaptive: bool) -> None:
        from gglasso.solver import admm_solver

        def see(_: Any, omega: Any, previous: Any, theta: Any, *rest: Any) -> None:
            observe(theta, omega)

        S = problem.covariances()
        start = np.tile(np.eye(S.shape[1]), (len(S), 1, 1))
        options = {"tol": 0, "rtol": 0, "rho": rho, "update_rho": adaptive, "max_iter": ENDLESS}
        with _spy(admm_solver, "ADMM_stopping_criterion", see):
            admm_solver.ADMM_MGL(S, problem.alpha, problem.strength, kind, start, **options)

    variants = rho_variants(rho)
    return ByIteration("GGLasso", run, variants=variants, seconds=seconds, warm_up=_warm_joint)


@functools.cache
def _warm_joint() -> float:
    from gglasso.solver.admm_solver import ADMM_MGL

    S = np.array([_SMALL, _SMALL])
    return _compilation(lambda: [ADMM_MGL(S, 0.1, 0.1, kind, S) for kind in ("FGL", "GGL")])


def gglasso_single(problem: Gaussian, rho: float, seconds: float) -> Solver:
    """With block screening wherever that saves a tenth of the work of a decomposition."""
    _, component = connected_components(np.abs(problem.covariances()[0]) > problem.alpha)
    identity = np.eye(len(component))

    def whole(observe: Observer, rho: float, adaptive: bool) -> None:
        from gglasso.solver import single_admm_solver as module

        def see(_: Any, omega: Any, previous: Any, theta: Any, *rest: Any) -> None:
            observe(theta[None], omega[None])

        options = {"tol": 0, "rtol": 0, "rho": rho, "update_rho": adaptive, "max_iter": ENDLESS}
        with _spy(module, "ADMM_stopping_criterion", see):
            module.ADMM_SGL(problem.covariances()[0], problem.alpha, identity, **options)

    def blocks(tol: float, threads: int) -> Outcome:
        from gglasso.solver.single_admm_solver import block_SGL

        options = {"tol": 0, "rtol": tol, "rho": rho, "update_rho": False}
        solution = block_SGL(problem.covariances()[0], problem.alpha, identity, **options)
        return Outcome(solution["Theta"][None])

    if ((np.bincount(component) / len(component)) ** 3).sum() < 0.9:
        return ByTolerance("GGLasso", blocks, seconds=seconds, warm_up=_warm_single)
    variants = rho_variants(rho)
    return ByIteration("GGLasso", whole, variants=variants, seconds=seconds, warm_up=_warm_single)


@functools.cache
def _warm_single() -> float:
    from gglasso.solver.single_admm_solver import ADMM_SGL, block_SGL

    return _compilation(lambda: [solve(_SMALL, 0.1, np.eye(4)) for solve in (ADMM_SGL, block_SGL)])


def regain(problem: Gaussian, rho: float, seconds: float) -> Solver:
    """regain's Laplacian term has no factor of a half, and its fused term includes the diagonal.

    It thresholds the diagonal too, so ``alpha`` is given as a matrix with zeros there. It starts
    from zero: with fewer rows than variables, its default start is far from the optimum.
    """
    psi, share = {"laplacian": ("laplacian", 0.5), "fused": ("l1", 1.0)}[str(problem.coupling)]

    def run(observe: Observer, rho: float, adaptive: bool) -> None:
        from regain.covariance import time_graphical_lasso_ as module

        dense: list[Any] = []
        with (
            _spy(module, "prox_logdet", lambda result, *_: dense.append(result)),
            _spy(module, "soft_thresholding", lambda result, *_: observe(result, dense.pop())),
        ):
            module.time_graphical_lasso(
                problem.covariances(),
                alpha=problem.alpha * (1 - np.eye(problem.X.shape[1])),
                beta=share * problem.strength,
                psi=psi,
                n_samples=problem.weights,
                rho=rho,
                update_rho_options=None if adaptive else {"mu": np.inf},
                tol=0,
                rtol=0,
                max_iter=ENDLESS,
                compute_objective=False,
                init="zeros",
            )

    return ByIteration("regain", run, variants=rho_variants(rho), seconds=seconds, warm_up=_import)


def _import() -> float:
    import regain.covariance  # noqa: F401

    return 0.0


def scikit_learn(problem: Gaussian, inner: Sequence[float], seconds: float) -> Solver:
    """``inner`` lists tolerances of the lasso for each column."""
    from sklearn.covariance import _graph_lasso as module

    def run(observe: Observer, enet_tol: float) -> None:
        with _spy(module, "_dual_gap", lambda _, S, theta, alpha: observe(theta[None])):
            S = problem.covariances()[0]
            module.graphical_lasso(S, problem.alpha, tol=1e-300, enet_tol=enet_tol, max_iter=SWEEPS)

    variants = [{"enet_tol": tol} for tol in inner]
    return ByIteration("scikit-learn", run, variants=variants, seconds=seconds)


def skglm(problem: Gaussian, inner: Sequence[float], seconds: float) -> Solver:
    """``inner`` lists tolerances of the lasso for each column."""
    n = problem.X.shape[1]

    def run(observe: Observer, algo: str, inner_tol: float) -> None:
        from skglm import covariance as module

        start: list[Any] = []  # skglm updates its starting matrix in place
        calls = itertools.count()

        def see(*_: Any) -> None:
            # The first column of the next sweep has been solved, but not yet stored.
            if (call := next(calls)) and call % n == 0:
                observe(start[0][None])

        model = module.GraphicalLasso(
            problem.alpha, algo=algo, tol=0, inner_tol=inner_tol, max_iter=SWEEPS
        )
        with (
            _spy(module, "pinvh", lambda result, *_: start.append(result)),
            _spy(module, "barebones_cd_gram", see),
        ):
            model.fit(problem.covariances()[0], mode="precomputed")

    variants = [{"algo": algo, "inner_tol": tol} for algo in ("dual", "primal") for tol in inner]
    return ByIteration("skglm", run, variants=variants, seconds=seconds, warm_up=_warm_skglm)


@functools.cache
def _warm_skglm() -> float:
    from skglm.covariance import GraphicalLasso

    models = [GraphicalLasso(0.1, algo=algo) for algo in ("dual", "primal")]
    return _compilation(lambda: [model.fit(_SMALL, mode="precomputed") for model in models])
