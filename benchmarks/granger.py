"""Fused Granger networks: 30,000 variables beside CVXPY with Clarabel, and 800,000 alone.

Both solvers start from the rows, and the gap of each is computed here from the coefficients that
it returns. CVXPY gets the least-squares terms in their reduced, triangular form.
"""

import argparse
import time

import numpy as np
from _measure import median_seconds

from stratgm import StratifiedGranger, datasets, graphs

GAP = 1e-6
ROWS = 500  # per class


class Case:
    def __init__(self, n: int, lags: int, classes: int, alpha: float, strength: float) -> None:
        self.n, self.lags, self.classes = n, lags, classes
        self.alpha, self.strength = alpha, strength
        sizes = {"lags": lags, "n_vertices": classes, "density": 5 / n, "n_changes": n // 4}
        truth = datasets.make_granger(n, random_state=0, **sizes)
        self.X, self.strata = truth.sample(ROWS, random_state=0)
        print(f"n = {n}, {lags} lags, {classes} classes: {truth.coef.size:,} variables")

    def regressions(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each class's targets, and its regressors by source and then lag."""
        pairs = []
        for x in np.split(self.X, self.classes):
            past = [x[self.lags - lag : -lag] for lag in range(1, self.lags + 1)]
            pairs.append((x[self.lags :], np.stack(past, axis=2).reshape(ROWS - self.lags, -1)))
        return pairs

    def objective(self, coef: np.ndarray) -> float:
        off = ~np.eye(self.n, dtype=bool)
        total = self.alpha * np.linalg.norm(coef, axis=1)[:, off].sum()
        total += self.strength * np.linalg.norm(np.diff(coef, axis=0), axis=1)[:, off].sum()
        for (Y, H), own in zip(self.regressions(), coef, strict=True):
            A = own.transpose(1, 2, 0).reshape(self.n, -1)
            total += ((Y - H @ A.T) ** 2).sum() / (2 * len(Y))
        return float(total)

    def fit(self, tol: float) -> StratifiedGranger:
        options = {"lags": self.lags, "alpha": self.alpha, "strength": self.strength, "tol": tol}
        raw = {"center": "none", "standardize": False, "verbose": False}
        model = StratifiedGranger(graphs.path(self.classes), **options, **raw)
        return model.fit(self.X, strata=self.strata)

    def solve_with_cvxpy(self) -> tuple[np.ndarray, float]:
        """The coefficients, and the seconds that Clarabel itself took."""
        import cvxpy as cp

        n, off = self.n, np.flatnonzero(~np.eye(self.n, dtype=bool))
        links = [cp.Variable((n * n, self.lags)) for _ in range(self.classes)]
        total = 0
        for k, (Y, H) in enumerate(self.regressions()):
            Q, R = np.linalg.qr(H)
            A = cp.reshape(links[k], (n, n * self.lags), order="C")
            total += cp.sum_squares(Q.T @ Y - R @ A.T) / (2 * len(Y))
            total += self.alpha * cp.sum(cp.norm(links[k][off], axis=1))
            if k:
                total += self.strength * cp.sum(cp.norm((links[k] - links[k - 1])[off], axis=1))
        problem = cp.Problem(cp.Minimize(total))
        problem.solve(solver=cp.CLARABEL, tol_gap_rel=GAP, tol_gap_abs=GAP, tol_feas=GAP)
        coef = np.array([x.value.T.reshape(self.lags, n, n) for x in links])
        return coef, problem.solver_stats.solve_time


def beside_cvxpy(with_peer: bool) -> None:
    case = Case(50, 4, 3, alpha=0.1, strength=0.05)
    best = case.objective(case.fit(1e-11).coef_)  # which also compiles
    for tol in (1e-5, 3e-6, 1e-6, 3e-7, 1e-7):
        model = case.fit(tol)
        if (gap := case.objective(model.coef_) / best - 1) <= GAP:
            break
    start = time.process_time()
    ours = median_seconds(lambda: case.fit(tol), 5)
    our_cpu = (time.process_time() - start) / 5
    print(
        f"  stratgm, tol {tol:g}: {ours:.3f} s ({our_cpu:.3f} s of CPU), "
        f"{model.n_iter_} iterations, gap {gap:.1e}, {model.topology().mean():.0%} of the links"
    )
    if not with_peer:
        return
    import cvxpy  # noqa: F401  (so that the import is not timed)

    start, start_cpu = time.perf_counter(), time.process_time()
    coef, inner = case.solve_with_cvxpy()
    theirs, their_cpu = time.perf_counter() - start, time.process_time() - start_cpu
    print(
        f"  CVXPY: {theirs:.1f} s ({their_cpu:.1f} s of CPU), of which {inner:.1f} s in Clarabel, "
        f"gap {case.objective(coef) / best - 1:.1e}"
    )
    print(f"  ratio: {theirs / ours:.0f} ({their_cpu / our_cpu:.0f} in CPU time)")


def large() -> None:
    case = Case(200, 2, 10, alpha=0.1, strength=0.05)
    start, start_cpu = time.perf_counter(), time.process_time()
    model = case.fit(GAP)
    seconds, cpu = time.perf_counter() - start, time.process_time() - start_cpu
    gap = case.objective(model.coef_) / case.objective(case.fit(1e-9).coef_) - 1
    print(
        f"  stratgm: {seconds:.1f} s ({cpu:.1f} s of CPU), {model.n_iter_} iterations, "
        f"converged: {model.converged_}, gap {gap:.1e} from a fit with tol 1e-9"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-peer", action="store_true", help="leave out the slow CVXPY run")
    parser.add_argument("--no-large", action="store_true", help="leave out the larger problem")
    arguments = parser.parse_args()
    beside_cvxpy(not arguments.no_peer)
    if not arguments.no_large:
        large()
