"""StratifiedAR beside the dual gradient projection of Songsiri (2010), chapter 5.

    python benchmarks/ar.py [--n 300] [--repeats 3] [--threads 1] [--cpu-time]

The problem is that of the thesis's section 5.5: 2 lags, 6 n rows and gamma = 0.1. Gaps of the
objective are computed here, from what each solver returns. StratifiedAR is timed from the rows
to the fitted model, at the loosest tolerance that reaches the gap. The baseline is timed from
the covariance to its first iterate that reaches the gap, and is not charged for measuring it.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from stratgm import StratifiedAR, datasets

LAGS, GAMMA = 2, 0.1
DENSITY = 10428 / (300 * 299 / 2)  # the thesis's share of linked pairs
DUALITY_GAP, RELATIVE_GAP = 1e-2, 1e-6
MOST_ITERATIONS = 20_000


def problem(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and their C."""
    truth = datasets.make_ar(n, lags=LAGS, density=DENSITY, kind="triangular", random_state=0)
    X, _ = truth.sample(2 * n * (LAGS + 1), random_state=0)
    H = np.hstack([X[LAGS - k : len(X) - k] for k in range(LAGS + 1)])
    return X, H.T @ H / len(H)


def toeplitz(Z: np.ndarray) -> np.ndarray:
    terms = range(len(Z))
    return np.block([[Z[b - a] if b >= a else Z[a - b].T for b in terms] for a in terms])


def block_sums(B: np.ndarray) -> np.ndarray:
    """D(B'B)."""
    n, terms = len(B), LAGS + 1
    X = (B.T @ B).reshape(terms, n, terms, n)
    sums = [sum(X[a, :, a + k] for a in range(terms - k)) for k in range(terms)]
    return np.array([sums[0], *(2 * block for block in sums[1:])])


def objective(C: np.ndarray, B: np.ndarray) -> float:
    """The primal objective (4.7) at X = B'B."""
    largest = np.abs(block_sums(B)).max(axis=0)
    penalty = np.triu(np.maximum(largest, largest.T), 1).sum()
    return np.vdot(B @ C, B) - 2 * np.linalg.slogdet(B[:, : len(B)])[1] + GAMMA * penalty


def project(Z: np.ndarray) -> np.ndarray:
    """Project each pair's entries on the l1 ball of radius gamma, and the diagonals on 0."""
    i, j = np.triu_indices(Z.shape[1], 1)
    entries = np.concatenate([Z[:, i, j], Z[:, j, i]]).T
    sizes = np.abs(entries)
    excess = np.sort(sizes, axis=1)[:, ::-1].cumsum(axis=1) - GAMMA
    level = (excess / np.arange(1, entries.shape[1] + 1)).max(axis=1, initial=0.0)
    entries = np.copysign(np.maximum(sizes - level[:, None], 0.0), entries).T
    result = np.zeros_like(Z)
    result[:, i, j], result[:, j, i] = entries[: len(Z)], entries[len(Z) :]
    return result


def gradient_projection(C: np.ndarray, arc: bool) -> Iterator[tuple[float, np.ndarray]]:
    """Yield the dual objective and B: (5.10) with (5.13) if ``arc``, else (5.14) with (5.15)."""
    n = len(C) // (LAGS + 1)
    last_rows = np.eye(len(C), n, n - len(C), order="F")

    def phi(Z: np.ndarray) -> tuple[float, np.ndarray]:
        # In reversed order, the last block of Cholesky's factor is that of the Schur complement.
        factor, failed = lapack.dpotrf((C + toeplitz(Z))[::-1, ::-1].copy().T, 1, 1, 1)
        return (np.inf if failed else -2 * np.log(factor.diagonal()[-n:]).sum() - n), factor

    def primal(factor: np.ndarray) -> np.ndarray:
        return lapack.dtrtrs(factor, last_rows, lower=1, trans=1)[0].T[::-1, ::-1].copy()

    Z, step = np.zeros((LAGS + 1, n, n)), 1.0
    value, factor = phi(Z)
    gradient = -block_sums(B := primal(factor))
    for _ in range(MOST_ITERATIONS):
        yield -value, B
        move = project(Z - step * gradient) - Z
        while True:
            trial, factor = phi(Z + move)
            if trial <= value + np.vdot(gradient, move) + np.vdot(move, move) / (2 * step):
                break
            step /= 2
            move = project(Z - step * gradient) - Z if arc else move / 2
        Z, value, previous = Z + move, trial, gradient
        gradient = -block_sums(B := primal(factor))
        step = min(np.vdot(move, move) / np.vdot(move, gradient - previous), 1e3)


def run_baseline(
    C: np.ndarray, arc: bool, optimum: float, clock: Callable[[], float]
) -> dict[str, tuple[float, int]]:
    """The seconds and iterations until each goal is first met."""
    reached: dict[str, tuple[float, int]] = {}
    spent, resumed = 0.0, clock()
    for iteration, (bound, B) in enumerate(gradient_projection(C, arc)):
        spent += clock() - resumed
        value = objective(C, B)
        goals = {
            "duality": value - bound <= DUALITY_GAP,
            "objective": value - optimum <= RELATIVE_GAP * abs(optimum),
            "dual": optimum - bound <= RELATIVE_GAP * abs(optimum),
        }
        reached = {goal: (spent, iteration) for goal, met in goals.items() if met} | reached
        if len(reached) == len(goals):
            break
        resumed = clock()
    return reached


def fit(X: np.ndarray, tol: float) -> StratifiedAR:
    return StratifiedAR(lags=LAGS, alpha=GAMMA, center="none", standardize=False, tol=tol).fit(X)


def factor(model: StratifiedAR) -> np.ndarray:
    whitening = np.linalg.inv(np.linalg.cholesky(model.noise_covariance_[0]))
    return whitening @ np.hstack([np.eye(len(whitening)), *-model.coef_[0]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--n", type=int, default=300)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    args = parser.parse_args()
    clock = time.process_time if args.cpu_time else time.perf_counter
    threadpool_limits(args.threads)

    X, C = problem(args.n)
    best = fit(X, 1e-9)
    optimum = objective(C, factor(best))
    print(f"n = {args.n}: optimum {optimum:.6f}, to a duality gap of {best.duality_gap_:.0e}")

    def timed(tol: float) -> tuple[float, StratifiedAR]:
        times = []
        for _ in range(args.repeats):
            started = clock()
            model = fit(X, tol)
            times.append(clock() - started)
        return statistics.median(times), model

    def is_close(tol: float) -> bool:
        return objective(C, factor(fit(X, tol))) - optimum <= RELATIVE_GAP * abs(optimum)

    loosest = next(filter(is_close, RELATIVE_GAP * np.array([3.0, 1.0, 0.3, 0.1])))
    ours = {"duality": timed(DUALITY_GAP / abs(optimum)), "objective": timed(loosest)}
    ours["dual"] = ours["objective"]
    baselines = {
        name: [run_baseline(C, name == "arc", optimum, clock) for _ in range(args.repeats)]
        for name in ("arc", "line")
    }
    for goal, title in (
        ("duality", f"duality gap of {DUALITY_GAP:.0e}"),
        ("objective", f"relative gap of {RELATIVE_GAP:.0e} in the objective"),
        ("dual", "the same, if the baseline needs it only in the dual objective"),
    ):
        seconds, model = ours[goal]
        print(f"{title}\n  {'StratifiedAR':24}{seconds:8.2f} s{model.n_iter_:6} iterations", end="")
        print(f"   duality gap {model.duality_gap_:.1e}")
        for name, runs in baselines.items():
            label = f"  {f'baseline, {name} search':24}"
            if goal not in runs[0]:
                print(f"{label}not reached in {MOST_ITERATIONS} iterations")
                continue
            slow = statistics.median(run[goal][0] for run in runs)
            count = runs[0][goal][1]
            print(f"{label}{slow:8.2f} s{count:6} iterations   {slow / seconds:.1f} times as long")


if __name__ == "__main__":
    main()
