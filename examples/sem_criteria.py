"""Compare five criteria for exploratory SEM, after section 7.3 of Pruttiakaravanich (2016).

Each run draws a path matrix among ten variables with noise variance 0.1, collects the patterns
along the path of alpha, refits each with no penalty, and lets each criterion choose one. As in one
of the thesis's settings, half of the true zeros are known. Unlike there, the runs are 8 and not
50, each has its own true matrix, which is acyclic, and the large sample has 10,000 rows.

As in the thesis, the fits take the least eigenvalue of the sample covariance as the noise
variance. That is below the true variance, so every criterion keeps false paths that make up for
it. The figure goes to output/sem_criteria.png.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas

from stratgm import IdentificationWarning, StratifiedSEM
from stratgm.selection import rank_topologies

N_VARIABLES, N_RUNS, N_ALPHAS = 10, 8, 12
CRITERIA = {"aic": "AIC", "aicc": "AICc", "bic": "BIC", "kic": "KIC", "kicc": "KICc"}
TRUTHS = {"sparse": 9, "dense": 27}  # paths
SAMPLE_SIZES = (100, 10_000)


def simulate(n_paths: int, n_rows: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The rows, the true paths, and the zeros that are known."""
    A = np.zeros((N_VARIABLES, N_VARIABLES))
    below = rng.permutation(np.argwhere(np.tri(N_VARIABLES, k=-1)))[:n_paths]
    A[tuple(below.T)] = rng.choice([-1, 1], n_paths) * rng.uniform(0.2, 0.5, n_paths)
    zeros = rng.permutation(np.argwhere((A == 0) & ~np.eye(N_VARIABLES, dtype=bool)))
    known = np.zeros(A.shape, bool)
    known[tuple(zeros[: len(zeros) // 2].T)] = True
    noise = rng.normal(scale=np.sqrt(0.1), size=(n_rows, N_VARIABLES))
    return noise @ np.linalg.inv(np.eye(N_VARIABLES) - A).T, A != 0, known


def errors(n_paths: int, n_rows: int, seed: int) -> list[dict]:
    X, truth, known = simulate(n_paths, n_rows, np.random.default_rng(seed))
    model = StratifiedSEM(zeros=known, center="none", standardize=False)
    alphas = model.alpha_max(X) * np.geomspace(1, 0.01, N_ALPHAS)
    ranking = rank_topologies(model, X, params={"alpha": alphas})
    records = []
    for column, name in CRITERIA.items():
        chosen = ranking.topologies[ranking.results[column].idxmin(), 0]
        wrong = {"false": (chosen & ~truth).sum(), "missed": (truth & ~chosen).sum()}
        records.append({"criterion": name} | wrong)
    return records


def main() -> None:
    warnings.simplefilter("ignore", IdentificationWarning)  # dense patterns have loops
    figure, panels = plt.subplots(2, 2, figsize=(9, 6), sharey="row", layout="constrained")
    for row, (truth, n_paths) in zip(panels, TRUTHS.items(), strict=True):
        for axes, n_rows in zip(row, SAMPLE_SIZES, strict=True):
            runs = [r for seed in range(N_RUNS) for r in errors(n_paths, n_rows, seed)]
            means = pandas.DataFrame(runs).groupby("criterion").mean()
            title = f"{truth} ({n_paths} paths), N = {n_rows:,}"
            print(f"\n{title}: mean number of wrong paths")
            print(means.assign(total=means.sum(axis=1)).T.round(1).to_string(), flush=True)
            means.plot.bar(ax=axes, stacked=True, rot=0, xlabel="", legend=axes is panels[0, 0])
            axes.set_title(title, fontsize=10)
        row[0].set_ylabel("wrong paths")
    output = Path("output")
    output.mkdir(exist_ok=True)
    figure.savefig(output / "sem_criteria.png", dpi=120)


if __name__ == "__main__":
    main()
