"""Joint against separate Granger networks, as in section V of Songsiri (2015).

Three stable models with 10 variables and 2 lags differ in a few links. Each of 100 data sets has
50 points per model, with noise of unit variance. The paper gives neither its coefficients nor its
grid, so the models come from `stratgm.datasets.make_granger`, and the strengths are ours.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from stratgm import StratifiedGranger, datasets, graphs, metrics

STRENGTHS = [0.0, 5.0, 15.0]  # the paper's lambda_2; 0 gives separate fits
SHARES = np.geomspace(0.6, 0.02, 11)  # of alpha_max

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=100, help="the number of data sets")
runs = parser.parse_args().runs

truth = datasets.make_granger(10, lags=2, n_vertices=3, density=0.2, n_changes=2, random_state=0)
samples = [truth.sample(50, random_state=seed) for seed in range(runs)]
paper = {"lags": 2, "weighting": "count", "center": "none", "standardize": False}

figure, axes = plt.subplots(figsize=(6, 5), layout="constrained")
print("strength  area   true positives at 5% and 20% false ones")
for strength in STRENGTHS:
    model = StratifiedGranger(graphs.path(3), strength=strength, tol=1e-5, n_jobs=1, **paper)
    curves = [
        metrics.roc_path(truth, model, X, alphas=SHARES * model.alpha_max(X, strata=k), strata=k)
        for X, k in samples
    ]
    false = np.mean([curve.false_positive_rate for curve in curves], axis=0)
    true = np.mean([curve.true_positive_rate for curve in curves], axis=0)
    area = metrics.RocCurve(false, true).area
    low, high = np.interp([0.05, 0.2], false, true)
    print(f"{strength:8g}  {area:.3f}  {low:.3f}  {high:.3f}", flush=True)
    name, style = (f"fused, strength {strength:g}", "o-") if strength else ("separate fits", "ks-")
    axes.plot(false, true, style, markersize=4, label=f"{name} (area {area:.3f})")

axes.set(xlabel="false positive rate", ylabel="true positive rate", xlim=(0, 1), ylim=(0, 1.02))
axes.set_title(f"Three Granger networks from 50 points each (mean of {runs} runs)")
axes.legend(loc="lower right")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/granger_roc.png", dpi=150)
print("wrote output/granger_roc.png")
