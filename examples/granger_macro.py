"""Granger networks of the US economy in three eras, from statsmodels' quarterly data, 1959-2009.

The eras are one recording, so lags cross from each into the next. Penalties are compared by
the squared error of one-step predictions in blocked cross-validation. The figure shows the best
setting among those that do not force one model on all eras. Unless it beats that one model, its
differences are candidates, not findings. Links say what predicts, not what causes.
"""

from itertools import pairwise, product
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

from stratgm import StratifiedGranger, graphs

ERAS, LAGS, FOLDS = ["1959-1979", "1980-1992", "1993-2009"], 2, 8

raw = macrodata.load_pandas().data
growth = 100 * np.log(raw[["realgdp", "realcons", "realinv", "realdpi", "m1"]]).diff()
frame = pd.concat([growth, raw[["unemp", "tbilrate", "infl"]].diff()], axis=1)
frame.columns = ["GDP", "spending", "investment", "income", "money", "jobless", "rate", "inflation"]
spread = frame.std().to_numpy()
frame["era"] = np.array(ERAS)[np.digitize(raw.year, [1980, 1993])]
frame = frame.iloc[1:].reset_index(drop=True)
model = StratifiedGranger(graphs.path(ERAS), by="era", lags=LAGS, fuse_diagonal=True)
whole = np.zeros(len(frame))


def held_out_errors(alpha, strength):
    """Each block's mean squared one-step error, in units of each series' variance."""
    model.set_params(alpha=alpha, strength=strength)
    errors = []
    for block in np.array_split(np.arange(len(frame)), FOLDS):
        rest = frame.drop(block)
        model.fit(rest, series=rest.index > block[0])
        errors.append(np.nanmean((model.residuals(frame, series=whole)[block] / spread) ** 2))
    return errors


grid = list(product([0.0, 0.05, 0.1, 0.2], [0.0, 0.03, 0.1, 0.2, 100.0]))
index = pd.MultiIndex.from_tuples(grid, names=["alpha", "strength"])
errors = pd.DataFrame([held_out_errors(*pair) for pair in grid], index)
mean = errors.mean(axis=1)
print("held-out error; strength 0 fits the eras separately, and 100 gives them one model")
print(mean.unstack().round(3))

alpha, strength = mean.drop(100.0, level="strength").idxmin()
model.set_params(alpha=alpha, strength=strength).fit(frame, series=whole)
print(f"\nshown: alpha {alpha:g}, strength {strength:g}; stable: {model.stable_.all()}")
for name, other in (("separate fits", 0.0), ("one model", 100.0)):
    change = errors.loc[alpha, strength] - errors.loc[mean[:, other].idxmin(), other]
    print(f"its error minus that of {name}: {change.mean():+.3f} (s.e. {change.sem():.3f})")
shocks = np.sqrt(np.einsum("kii->ki", model.noise_covariance_))
print("\nstandard deviation of the shocks")
print(pd.DataFrame(shocks, ERAS, model.variables_).round(2), end="\n\n")
for first, second in pairwise(ERAS):
    links = model.compare(first, second)
    print(f"{first} to {second}: {len(links.equal)} links equal, {len(links.changed)} changed")
    for verb, pairs in (("lost", links.only_first), ("gained", links.only_second)):
        print(f"  {verb}:", ", ".join(f"{a} -> {b}" for a, b in pairs) or "none")

figure, panels = plt.subplots(1, 3, figsize=(14, 5.2), layout="constrained")
for era, axes in zip(ERAS, panels, strict=True):
    network, k = model.at(era).network, model.at(era).index
    same = set.intersection(*(set(model.compare(era, other).equal) for other in ERAS))
    nx.draw_circular(
        network,
        ax=axes,
        with_labels=True,
        font_size=8,
        node_size=2300,
        node_color="whitesmoke",
        edgecolors="gray",
        width=[0.3 + 12 * weight for *_, weight in network.edges(data="weight")],
        edge_color=["gray" if edge in same else "tab:red" for edge in network.edges],
        connectionstyle="arc3,rad=0.08",
    )
    axes.set_title(f"{era} ({model.counts_[k]:.0f} quarters)")
    axes.margins(0.05)
figure.suptitle("What helps to predict what. Gray links are equal in all eras; width is size.")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/granger_macro.png", dpi=130)
print("wrote output/granger_macro.png")
