"""The problems by name, with their peers.

To add one, write a function that returns a `Case` and give it a line in `problems`.
The numbers passed to peers are the settings to try first, and the seconds that they may spend.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from pathlib import Path

from stratgm import StratifiedCovariance
from suite import data, peers, r_peers, series
from suite.case import Case, Solver
from suite.gaussian import Gaussian
from suite.lasso_path import path_case
from suite.plain_admm import plain_admm


@dataclass
class Problem:
    title: str
    build: Callable[[], Case]
    _: KW_ONLY
    needs: str | None = None  # the option that names its file of data
    first_fit: bool = False  # whether compilation is measured on it


def problems(sectors_csv: Path | None = None, stocks_csv: Path | None = None) -> dict[str, Problem]:
    return {
        "sectors-stiff": Problem(
            "Sectors, stiff: 2,500 × (9 × 9)",
            partial(_sectors, sectors_csv, 1500, 2500, 0.15, rho=16),
            needs="sectors",
        ),
        "sectors-loose": Problem(
            "Sectors, loose: 2,500 × (9 × 9)",
            partial(_sectors, sectors_csv, 100, 10, 0.0, rho=2),
            needs="sectors",
        ),
        "radar": Problem("Radar: 1,000 × (30 × 30)", _radar, first_fit=True),
        "fused-100": _joint(10, 100, "fused", rho=1, seconds=4),
        "group-100": _joint(10, 100, "group", rho=1, seconds=4),
        "fused-500": _joint(3, 500, "fused", rho=1, seconds=12),
        "group-500": _joint(3, 500, "group", rho=1, seconds=12),
        "time-laplacian": _time_varying("laplacian", "Laplacian", 100.0, rho=2),
        "time-fused": replace(_time_varying("fused", "fused", 3.0, rho=8), first_fit=True),
        "lasso-200-sparse": _single(200, "sparse", rho=1, seconds=2),
        "lasso-200-dense": replace(_single(200, "dense", rho=0.5, seconds=2), first_fit=True),
        "lasso-1000-sparse": _single(1000, "sparse", rho=1, seconds=10),
        "lasso-1000-modules": _single(1000, "modules", rho=1, seconds=6),
        "lasso-1000-dense": _single(1000, "dense", rho=0.5, seconds=10),
        **{
            f"stocks-{alpha}{suffix}": _stocks(stocks_csv, alpha, n_rows)
            for suffix, n_rows in [("", None), ("-short", 120)]
            for alpha in (0.1, 0.3, 0.5)
        },
        "stocks-dense": _stocks(stocks_csv, 0.02, None),
        "stocks-path": Problem(
            "Stocks: a path of 20 alphas", partial(_stocks_path, stocks_csv), needs="stocks"
        ),
        "chain-1500": replace(_chain(1500), first_fit=True),
        "chain-2500": _chain(2500),
        "granger-30000": Problem(
            "Granger: n = 50, 4 lags, 3 classes",
            partial(series.granger_case, 50, 4, 3, with_cvxpy=True),
            first_fit=True,
        ),
        "granger-800000": Problem(
            "Granger: n = 200, 2 lags, 10 classes",
            partial(series.granger_case, 200, 2, 10, with_cvxpy=False),
        ),
        "ar": Problem("AR: n = 300, 2 lags", partial(series.ar_case, 300), first_fit=True),
        "geometric-3000": Problem(
            "Geometric graph: 3,000 × (6 × 6)", partial(_geometric, 3000), first_fit=True
        ),
        "geometric-30000": Problem(
            "Geometric graph: 30,000 × (6 × 6)",
            partial(_geometric, 30_000),
        ),
    }


def _sectors(path: Path | None, vix: float, volume: float, trace: float, rho: float) -> Case:
    assert path
    problem = data.sectors(path, vix, volume, trace)
    default = [StratifiedCovariance().tol]
    return problem.case(plain_admm(problem, rho, seconds=25), tolerances=default)


def _radar() -> Case:
    problem = data.radar()
    return problem.case(plain_admm(problem, rho=4, seconds=50))


def _joint(n_classes: int, n: int, coupling: str, rho: float, seconds: float) -> Problem:
    def build() -> Case:
        problem = data.joint(n_classes, n, coupling)
        return problem.case(peers.gglasso_joint(problem, rho, seconds))

    title = f"{coupling.capitalize()} graphical lasso: {n_classes} × ({n} × {n})"
    return Problem(title, build)


def _time_varying(coupling: str, name: str, strength: float, rho: float) -> Problem:
    def build() -> Case:
        problem = data.time_varying(coupling, strength)
        return problem.case(peers.regain(problem, rho, seconds=15))

    return Problem(f"Time-varying, {name}: 200 × (20 × 20)", build)


def _single(n: int, kind: str, rho: float, seconds: float) -> Problem:
    def build() -> Case:
        problem = data.single(n, *{"sparse": (4, 1), "modules": (5, 10), "dense": (1, 1)}[kind])
        return problem.case(
            peers.scikit_learn(problem, (1e-4, 1e-3, 1e-2, 1e-6), seconds),
            peers.skglm(problem, (1e-4, 1e-3, 1e-2), seconds),
            peers.gglasso_single(problem, rho, seconds),
            _glasso_fast(problem, seconds),
        )

    return Problem(f"Graphical lasso, {kind}: n = {n:,}", build)


def _stocks(path: Path | None, alpha: float, n_rows: int | None) -> Problem:
    def build() -> Case:
        assert path
        problem = data.stocks(path, alpha, n_rows)
        return problem.case(_glasso_fast(problem, seconds=8))

    rows = f", {n_rows} rows" if n_rows else ""
    return Problem(f"Stocks{rows}: `alpha` {alpha}", build, needs="stocks")


def _stocks_path(path: Path | None) -> Case:
    assert path
    return path_case(data.stocks(path, 0.0).X, 20, seconds=25)


def _chain(n: int) -> Problem:
    def build() -> Case:
        problem = data.chain(n)
        return problem.case(_glasso_fast(problem, seconds=10))

    return Problem(f"Chain: n = {n:,}", build)


def _glasso_fast(problem: Gaussian, seconds: float) -> Solver:
    return r_peers.glasso_fast(problem.X, [problem.alpha], diagonal=False, seconds=seconds)


def _geometric(n_vertices: int) -> Case:
    return data.geometric(n_vertices).case()
