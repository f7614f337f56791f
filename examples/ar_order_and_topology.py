"""Recover the order and the topology of an AR model by BIC, as in section 4.1 of Songsiri (2010).

As in the thesis there are 1,000 samples of five variables from a model of order 4, whose inverse
spectrum has zeros at (1,2), (1,3), (1,4), (2,4), (2,5) and (4,5). The thesis does not give its
coefficients, so these are drawn at random. Orders 1 to 6 and all 1,024 topologies are compared, by
branch and bound, and then the same is done with only the topologies along the path of alpha,
thresholded at a partial coherence of 0.1 as in section 4.4. The figure goes to output/.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from stratgm import StratifiedAR
from stratgm.selection import TopologyRanking, rank_topologies

N_SAMPLES, N_VARIABLES, ORDER = 1000, 5, 4
LINKS = [(0, 4), (1, 2), (2, 3), (2, 4)]  # all pairs but the thesis's zeros, counted from 0
ORDERS = range(1, 7)


def simulate(rng: np.random.Generator) -> np.ndarray:
    """With unit noise, variables are linked if one drives the other or both drive a third.

    Here each variable is driven by one other at most, so the links are exactly LINKS.
    """
    coef = np.zeros((ORDER, N_VARIABLES, N_VARIABLES))
    for source, target in [(4, 0), (2, 1), (2, 3), (2, 4)]:
        coef[:, target, source] = rng.choice([-1, 1], ORDER) * rng.uniform(0.1, 0.3, ORDER)
    for i in range(N_VARIABLES):
        poles = rng.uniform(0.5, 0.7, ORDER // 2) * np.exp(1j * rng.uniform(1.0, 2.2, ORDER // 2))
        coef[:, i, i] = -np.poly(np.r_[poles, poles.conj()]).real[1:]
    X = rng.normal(size=(N_SAMPLES + 500, N_VARIABLES))
    for t in range(ORDER, len(X)):
        X[t] += np.einsum("lij,lj->i", coef, X[t - ORDER : t][::-1])
    return X[-N_SAMPLES:]


def describe(name: str, ranking: TopologyRanking, truth: np.ndarray) -> None:
    best = ranking.results.iloc[0]
    wrong = np.count_nonzero(ranking.topologies[0, 0] != truth) // 2
    print(
        f"{name}: order {best['lags']}, {wrong} of 10 pairs wrong, BIC {best['bic']:.1f}, "
        f"after {ranking.n_fits} fits"
    )


def plot(exhaustive: TopologyRanking, path: TopologyRanking, truth: np.ndarray) -> plt.Figure:
    figure = plt.figure(figsize=(11, 4), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[2, 3])
    axes = left.subplots()
    for ranking, style, label in ((exhaustive, "o-", "all topologies"), (path, "x", "the path")):
        scores = ranking.results.groupby("lags")["bic"].min() / (N_SAMPLES - max(ORDERS))
        axes.plot(scores.index, scores, style, label=f"best of {label}")
    axes.set(xlabel="order", ylabel="BIC per sample", title="The best model of each order")
    axes.legend()

    results = exhaustive.results
    panels = [(f"truth, order {ORDER}\n", truth)]
    for rank in range(7):
        behind = results["bic"][rank] - results["bic"][0]
        title = f"#{rank + 1}, order {results['lags'][rank]}\nBIC +{behind:.1f}"
        panels.append((title, exhaustive.topologies[rank, 0]))
    for axes, (title, links) in zip(right.subplots(2, 4).flat, panels, strict=True):
        axes.imshow(links + 0.3 * np.eye(N_VARIABLES), cmap="Blues", vmin=0, vmax=1.2)
        ticks = range(N_VARIABLES), range(1, N_VARIABLES + 1)
        axes.set_xticks(*ticks)
        axes.set_yticks(*ticks)
        axes.set_title(title, fontsize=10)
    return figure


def main() -> None:
    X = simulate(np.random.default_rng(0))
    truth = np.zeros((N_VARIABLES, N_VARIABLES), bool)
    truth[tuple(np.transpose(LINKS))] = True
    truth |= truth.T

    model, params = StratifiedAR(center="none"), {"lags": ORDERS}
    exhaustive = rank_topologies(model, X, params=params, search="exhaustive", keep=7)
    print(f"truth: order {ORDER}, links {LINKS}")
    describe(f"all {1024 * len(ORDERS):,} models", exhaustive, truth)
    path = rank_topologies(model, X, params=params, threshold=0.1)
    describe("the path of alpha", path, truth)
    print(exhaustive.results[["lags", "n_links", "df", "log_likelihood", "bic"]].head(7).round(1))

    output = Path("output")
    output.mkdir(exist_ok=True)
    plot(exhaustive, path, truth).savefig(output / "ar_order_and_topology.png", dpi=120)


if __name__ == "__main__":
    main()
