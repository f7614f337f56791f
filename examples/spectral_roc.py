"""Finding a star among 64 time series, as in section IV of Jung, Hannak and Görtz (2015).

The settings are the paper's: 4 frequencies, the window exp(-m^2), eigenvalues bounded by 1, a
penalised diagonal, and 100 runs. It does not give its two filter taps or its range of penalties,
so those are ours. It stops after 10 iterations and thresholds; here each fit converges and the
links are those that are not zero.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from stratgm import StratifiedSpectral, datasets, metrics

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=100, help="the number of data sets per length")
runs = parser.parse_args().runs

truth = datasets.make_star(64, n_links=4)
model = StratifiedSpectral(
    window=np.exp(-(np.arange(6.0) ** 2)),
    n_freqs=4,
    bound=1.0,
    penalize_diagonal=True,
    center="none",
    standardize=False,
    tol=1e-5,
    n_jobs=1,
)

figure, panels = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained", sharey=True)
print("samples  area   detected at 1% and 10% false alarms")
for n_samples in (128, 256):
    # The noise in the estimated spectrum, which sets the useful range, falls as 1 / sqrt(N).
    alphas = np.geomspace(15, 2.5, 9) / np.sqrt(n_samples)
    curves = [
        metrics.roc_path(truth, model, truth.sample(n_samples, random_state=seed)[0], alphas=alphas)
        for seed in range(runs)
    ]
    false = np.mean([curve.false_positive_rate for curve in curves], axis=0)
    true = np.mean([curve.true_positive_rate for curve in curves], axis=0)
    area = metrics.RocCurve(false, true).area
    low, high = np.interp([0.01, 0.1], false, true)
    print(f"{n_samples:7}  {area:.3f}  {low:.3f}  {high:.3f}", flush=True)
    for axes in panels:
        axes.plot(false, true, "o-", markersize=4, label=f"N = {n_samples} (area {area:.3f})")

panels[0].set(xlabel="false alarm rate", ylabel="detection probability", ylim=(0, 1.02))
panels[0].legend(loc="lower right")
panels[1].set(xlabel="false alarm rate, log scale", xscale="log")
figure.suptitle(f"A star of 4 links among 64 time series (mean of {runs} runs)")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/spectral_roc.png", dpi=150)
print("wrote output/spectral_roc.png")
