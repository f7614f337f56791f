"""Topology selection for autoregressive processes: section 4.4 of Songsiri (2010).

Experiment 1 has 20 variables, 2 lags and 512 rows. It compares the penalised fit with least
squares and with a static model. Experiment 2 compares the three norms, as in table 4.3.

As in the thesis, each penalised fit is thresholded at a partial coherence of 0.1 and refitted on
its topology, and BIC picks among the refits. The thesis does not give the density of its models,
and averages 50 recordings; here the density is 0.15 and --trials sets the number.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from stratgm import StratifiedAR, datasets, metrics

N_ROWS, THRESHOLD = 512, 0.1
ALPHAS = {"inf": 1.0, 2: 0.5, 1: 0.25}  # a larger norm needs a smaller weight
SHARES = np.geomspace(0.5, 0.03, 9)
SIZES = [(20, 2), (20, 4), (30, 2), (30, 4)]


def model(lags, **options):
    return StratifiedAR(lags=lags, center="none", standardize=False, **options)


def refit(X, lags, topology):
    return model(lags, zeros=~topology & ~np.eye(len(topology), dtype=bool)).fit(X)


def bic(fitted, X):
    n, lags, rows = X.shape[1], fitted.lags, len(X) - fitted.lags
    n_parameters = n * (lags + 1) + fitted.topology().sum() // 2 * (2 * lags + 1)
    return -2 * rows * fitted.score(X) + n_parameters * np.log(rows)


def select(X, lags, norm="inf"):
    """The refit with the least BIC among the topologies along the path."""
    path, topologies = model(lags, norm=norm, warm_start=True, tol=1e-5), {}
    for alpha in ALPHAS[norm] * np.sqrt(2 * lags + 1) * np.median(X.var(axis=0)) * SHARES:
        topology = path.set_params(alpha=alpha).fit(X).topology(threshold=THRESHOLD)[0]
        topologies[topology.tobytes()] = topology
    return min((refit(X, lags, t) for t in topologies.values()), key=lambda m: bic(m, X))


def errors(truth, fitted, topology):
    """The KL divergence, and the percentage of pairs that are misclassified."""
    wrong = metrics.topology_scores(truth, topology).error
    return metrics.spectral_kl_divergence(truth, fitted)[0], 100 * wrong


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=3, help="recordings to average over")
parser.add_argument(
    "--quick", action="store_true", help="one trial, and the first row of the table"
)
args = parser.parse_args()
trials, sizes = (1, SIZES[:1]) if args.quick else (args.trials, SIZES)

truth = datasets.make_ar(20, lags=2, kind="triangular", random_state=0)
names, results, patterns = ["penalised AR", "least squares", "static"], [], []
for trial in range(trials):
    X, _ = truth.sample(N_ROWS, random_state=trial)
    fits = select(X, 2), model(2).fit(X), select(X, 0)
    found = [fits[0].topology(), fits[1].topology(threshold=THRESHOLD), fits[2].topology()]
    results.append([errors(truth, *pair) for pair in zip(fits, found, strict=True)])
    patterns = patterns or found
results = np.mean(results, axis=0)
print(f"Experiment 1, mean of {trials}\n{'':16}KL divergence   topology error (%)")
for name, (divergence, error) in zip(names, results, strict=True):
    print(f"{name:16}{divergence:13.3f}{error:21.1f}")

print(f"\nExperiment 2, mean of {trials}\n{'':16}{'KL divergence':>21}{'topology error (%)':>21}")
print(f"{'norm':16}" + "      1      2    inf" * 2)
table = []
for n, lags in sizes:
    drawn = datasets.make_ar(n, lags=lags, random_state=0)
    recordings = [drawn.sample(N_ROWS, random_state=trial)[0] for trial in range(trials)]
    fits = [[select(X, lags, norm) for X in recordings] for norm in (1, 2, "inf")]
    table.append(np.mean([[errors(drawn, m, m.topology()) for m in row] for row in fits], axis=1))
    print(f"{f'n = {n}, p = {lags}':16}" + "".join(f"{x:7.2f}" for x in table[-1].T.ravel()))

figure, axes = plt.subplots(2, 3, figsize=(12, 8), layout="constrained")
kinds = {"false link": "tab:red", "missed link": "black", "true link": "tab:blue"}
for ax, name, pattern in zip(axes[0], names, patterns, strict=True):
    colours = ListedColormap(["white", *kinds.values()])
    ax.imshow(pattern[0] + 2 * truth.topology[0], cmap=colours, vmin=0, vmax=3)
    wrong = (pattern != truth.topology).sum() // 2
    ax.set(title=f"{name}: {wrong} of 190 pairs wrong", xticks=[], yticks=[])
handles = [Patch(color=colour, label=kind) for kind, colour in kinds.items()]
figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
axes[1, 0].bar_label(axes[1, 0].bar(names, results[:, 0], color="tab:gray"), fmt="%.2f")
axes[1, 0].set(title="Experiment 1", ylabel="KL divergence")
for column, label in enumerate(["KL divergence", "topology error (%)"]):
    ax, places = axes[1, column + 1], np.arange(len(sizes))
    for k, norm in enumerate(["1", "2", "inf"]):
        ax.bar(places + 0.27 * (k - 1), np.array(table)[:, k, column], 0.27, label=f"norm {norm}")
    ax.set_xticks(places, [f"n = {n}\np = {lags}" for n, lags in sizes])
    ax.set(title="Experiment 2", ylabel=label)
    ax.legend()
Path("output").mkdir(exist_ok=True)
figure.savefig("output/ar_topology.png", dpi=150)
print("wrote output/ar_topology.png")
