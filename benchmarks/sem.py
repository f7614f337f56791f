"""Sparse path models: against the thesis's 2n x 2n ADMM at n = 100, and alone at n = 1000.

    python benchmarks/sem.py [--skip-large]

The baseline is section 6.2 of Pruttiakaravanich (2016), with that thesis's rho and with the best
rho of a grid. It is stopped as soon as its true gap reaches GAP, and the time to check that is not
counted. StratifiedSEM is timed from the covariance to the fitted model, with its own stopping rule.
Both have one thread, and times are CPU times.
"""

import argparse
import statistics
import time
import warnings
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from stratgm import IdentificationWarning, StratifiedSEM

GAP = 1e-6
MOST_ITERATIONS = 2000
RHOS = (20, 10, 5, 2, 100)
SHARES = (0.2, 0.02)  # of alpha_max


def simulate(n: int) -> np.ndarray:
    """The correlations of 5 n rows from a model with about two paths into each variable."""
    rng = np.random.default_rng(0)
    paths = rng.uniform(0.2, 0.5, (n, n)) * rng.choice([-1, 1], (n, n))
    paths *= (rng.random((n, n)) < 2 / n) & ~np.eye(n, dtype=bool)
    return np.corrcoef(np.linalg.solve(np.eye(n) - paths, rng.normal(size=(n, 5 * n))))


def objective(A: np.ndarray, S: np.ndarray, bound: float, alpha: float) -> float:
    B = np.eye(len(S)) - A
    t = np.maximum(np.linalg.eigvalsh(B @ S @ B.T) / bound, 1)
    return np.linalg.slogdet(S)[1] + (t - np.log(t)).sum() + alpha * np.abs(A).sum()


def thesis_admm(S: np.ndarray, bound: float, alpha: float, rho: float) -> Iterator[np.ndarray]:
    """The path matrix after each iteration.

    X is ``[[precision, (I - A)'], [I - A, Psi]]``. Its copy U is positive semidefinite, its copy V
    has ``0 <= Psi <= bound * I``, and Y1 to Y3 are the multipliers of A, U and V.
    """

    def spectral(matrix, function):
        values, vectors = np.linalg.eigh(matrix)
        return (vectors * function(values)) @ vectors.T

    n, eye = len(S), np.eye(len(S))
    top, bottom = slice(n), slice(n, None)
    A, Y1 = np.zeros((n, n)), eye.copy()
    U, Y2, Y3 = (np.eye(2 * n) for _ in range(3))
    V = np.block([[0 * eye, eye], [eye, bound * eye]])
    while True:
        X = (U + V - (Y2 + Y3) / rho) / 2
        X[top, top] = spectral(
            2 * rho * X[top, top] - S, lambda x: (x + np.sqrt(x * x + 8 * rho)) / (4 * rho)
        )
        X[bottom, top] = (eye - A - Y1 / rho + 4 * X[bottom, top]) / 5
        X[top, bottom] = X[bottom, top].T
        A = eye - X[bottom, top] - Y1 / rho
        A = np.sign(A) * np.maximum(np.abs(A) - alpha / rho, 0) * (1 - eye)
        U = spectral(X + Y2 / rho, lambda x: np.maximum(x, 0))
        V = X + Y3 / rho
        V[bottom, bottom] = spectral(V[bottom, bottom], lambda x: np.clip(x, 0, bound))
        Y1 += rho * (X[bottom, top] + A - eye)
        Y2 += rho * (X - U)
        Y3 += rho * (X - V)
        yield A


def time_baseline(
    S: np.ndarray, best: StratifiedSEM, rho: float, most: int
) -> tuple[float, int, float]:
    """Seconds, iterations and the gap reached."""
    bound = best.noise_bound_[0]
    problem = S, bound, best.alpha
    # Scaling S and the bound alike leaves the paths as they are, and speeds the baseline up a lot.
    iterates, seconds = thesis_admm(S / bound, 1.0, best.alpha, rho), 0.0
    for iteration in range(1, most + 1):  # noqa: B007
        started = time.process_time()
        A = next(iterates)
        seconds += time.process_time() - started
        gap = (objective(A, *problem) - best.objective_) / max(1, abs(best.objective_))
        if gap <= GAP:
            break
    return seconds, iteration, gap


def fit(S: np.ndarray, alpha: float, tol: float = GAP) -> tuple[float, StratifiedSEM]:
    started = time.process_time()
    model = StratifiedSEM(alpha=alpha, tol=tol, n_jobs=1).fit_covariances(S, 5 * len(S))
    return time.process_time() - started, model


def alpha_max(S: np.ndarray) -> float:
    return 2 * np.abs(np.tril(S, -1)).max() / np.linalg.eigvalsh(S)[0]


def describe(share: float, seconds: float, model: StratifiedSEM) -> None:
    print(
        f"n = {len(model.variables_)}, alpha = {share} alpha_max: {seconds:.3f} s, "
        f"{model.n_iter_} iterations, {np.count_nonzero(model.coef_):,} paths, "
        f"duality gap {model.history_['gap'][-1]:.1e}",
        flush=True,
    )


def compare(S: np.ndarray, share: float) -> None:
    alpha = share * alpha_max(S)
    best = fit(S, alpha, tol=1e-11)[1]
    ours = statistics.median(fit(S, alpha)[0] for _ in range(5))
    describe(share, ours, fit(S, alpha)[1])

    thesis_rho = max(0.15 * len(S), 50)
    runs = {thesis_rho: time_baseline(S, best, thesis_rho, MOST_ITERATIONS)}
    for rho in RHOS:
        runs[rho] = time_baseline(S, best, rho, min(run[1] for run in runs.values()))
    best_rho = min(runs, key=lambda rho: (max(runs[rho][2], GAP), runs[rho][1]))
    for name, rho in (("the thesis's", thesis_rho), ("the best", best_rho)):
        seconds, iterations, gap = runs[rho]
        print(
            f"  2n x 2n ADMM with {name} rho, {rho:g}: {seconds:.2f} s, {iterations} iterations, "
            f"gap {gap:.1e}, {seconds / ours:.0f} times as long",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--skip-large", action="store_true", help="leave out n = 1000")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", IdentificationWarning)
    with threadpool_limits(1):
        for share in SHARES:
            compare(simulate(100), share)
        if not arguments.skip_large:
            S = simulate(1000)
            for share in SHARES:
                describe(share, *fit(S, share * alpha_max(S)))


if __name__ == "__main__":
    main()
