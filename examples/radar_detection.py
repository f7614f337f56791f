"""Detecting radar targets in interference whose covariance depends on where the radar looks.

After section 3.2 of Tuck and Boyd, "Fitting Laplacian regularized stratified Gaussian models".
As there, the data are simulated for 10 x 10 x 10 bins of range, azimuth and Doppler frequency;
the covariance mixes three random Hermitian matrices; 2,900 samples are spread unevenly, so most
bins have none to train on; and an adaptive matched filter looks for a target in new ones.

What differs from the paper:
- The mixing weights, the 15 channels, the steering vectors and the target's power are our own,
  so the areas under the ROC curves compare the models with each other, not with the paper's 0.95
  and 0.84. The true covariances show what estimating them costs.
- There are two scenes: three matrices of full rank, which no filter can avoid, and of rank 5.
- Each bin has 10 detection trials, not one, so that the areas are less noisy.
- The samples are fitted as complex numbers, not as real vectors of twice the length.
- The weights of the penalties come from the validation rows here.

The figure goes to output/radar_detection.png.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.metrics import roc_auc_score, roc_curve

from stratgm import StratifiedCovariance, Tuned, graphs

ANTENNAS, PULSES = 3, 5
CHANNELS = ANTENNAS * PULSES
GRAPH = graphs.product(range=graphs.path(10), azimuth=graphs.cycle(10), doppler=graphs.path(10))
LABELS = np.array(list(GRAPH.labels))
RANGE_KM = np.linspace(20, 60, 10)[LABELS[:, 0]]
AZIMUTH = 2 * np.pi * LABELS[:, 1] / 10
DOPPLER = np.linspace(-0.45, 0.45, 10)[LABELS[:, 2]]  # in cycles per pulse
TARGET_DB = 7.0  # the mean signal-to-interference ratio of a filter matched to the mean covariance
TRIALS = 10  # in each bin


def complex_normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def true_covariances(rng, rank):
    """Ground clutter that fades with range, a jammer at azimuth 0, slow clutter, and noise."""
    roots = complex_normal(rng, 3, CHANNELS, rank)
    sources = roots @ roots.conj().transpose(0, 2, 1) / rank
    powers = [(35 / RANGE_KM) ** 3, (1 + np.cos(AZIMUTH)) ** 2, 3 * np.exp(-((DOPPLER / 0.2) ** 2))]
    return np.einsum("sk,sij->kij", powers, sources) + 0.1 * np.eye(CHANNELS)


def steering_vectors(covariances):
    """The echo of a target in each bin, shape (K, CHANNELS)."""
    antenna, pulse = np.divmod(np.arange(CHANNELS), PULSES)
    echoes = np.exp(
        2j * np.pi * (np.outer(np.sin(AZIMUTH) / 2, antenna) + np.outer(DOPPLER, pulse))
    )
    gain = np.einsum("ki,ij,kj->k", echoes.conj(), np.linalg.inv(covariances.mean(axis=0)), echoes)
    return echoes * np.sqrt(10 ** (TARGET_DB / 10) / gain.real.mean())


def interference(rng, covariances):
    white = complex_normal(rng, len(covariances), CHANNELS)
    return np.einsum("rij,rj->ri", np.linalg.cholesky(covariances), white)


def matched_filter(precisions, steering, X):
    """``|s* P x|^2 / (s* P s)`` for each row x, with its own steering vector s and precision P."""
    filters = np.einsum("rij,rj->ri", precisions, steering).conj()
    return np.abs((filters * X).sum(axis=1)) ** 2 / (filters * steering).sum(axis=1).real


def fit_models(X, strata, train, validation):
    """The stratified and the pooled model, each with the weights that suit the validation rows."""
    model = StratifiedCovariance(GRAPH, center="none", tol=1e-4)
    model = Tuned(model, ["strength", "trace", "alpha"])
    model.fit(X[train], strata=strata[train], X_val=X[validation], strata_val=strata[validation])
    pooled = Tuned(StratifiedCovariance(center="none"), ["trace", "alpha"])
    return model, pooled.fit(X[train], X_val=X[validation])


def study(rank, axis):
    rng = np.random.default_rng(0)
    covariances = true_covariances(rng, rank)
    vertex = rng.choice(len(GRAPH), 2900, p=rng.dirichlet(np.full(len(GRAPH), 0.2)))
    X = interference(rng, covariances[vertex])
    train, validation, test = np.split(np.arange(len(X)), [1740, 2320])

    model, pooled = fit_models(X, LABELS[vertex], train, validation)
    print(f"Sources of rank {rank}")
    print(f"{len(train):,} training samples; {(model.counts_ == 0).sum()} of 1,000 bins have none")
    chosen = model.best_estimator_
    weights = {**chosen.strength, "trace": chosen.trace, "alpha": chosen.alpha}
    print("Chosen:", ", ".join(f"{name} {value:.2g}" for name, value in weights.items()))
    precisions = {
        "pooled": np.broadcast_to(pooled.precision_, covariances.shape),
        "stratified": model.precision_,
        "true covariances": np.linalg.inv(covariances),
    }

    looks = np.repeat(np.arange(len(GRAPH)), TRIALS)
    steering = steering_vectors(covariances)[looks]
    has_target = rng.random(len(looks)) < 0.5
    echoes = interference(rng, covariances[looks]) + has_target[:, None] * steering

    print(f"{'':<18}{'test loss':>10}{'ROC area':>10}{'found at 1% false alarms':>26}")
    for name, precision in precisions.items():
        used = precision[vertex[test]]
        distances = np.einsum("ri,rij,rj->r", X[test].conj(), used, X[test]).real
        loss = np.mean(distances - np.linalg.slogdet(used)[1])
        evidence = matched_filter(precision[looks], steering, echoes)
        area = roc_auc_score(has_target, evidence)
        false_alarms, detections, _ = roc_curve(has_target, evidence)
        found = np.interp(0.01, false_alarms, detections)
        print(f"{name:<18}{loss:>10.2f}{area:>10.3f}{found:>26.0%}")
        axis.plot(false_alarms, detections, label=f"{name} (area {area:.3f})")
    axis.set(xscale="log", xlim=(1e-3, 1), xlabel="false alarm rate", ylabel="detection rate")
    axis.set_title(f"Sources of rank {rank}")
    axis.legend(loc="lower right")
    print()


def main():
    figure, axes = plt.subplots(1, 2, figsize=(11, 5.5), layout="constrained")
    for rank, axis in zip((CHANNELS, 5), axes, strict=True):
        study(rank, axis)
    path = Path("output/radar_detection.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


if __name__ == "__main__":
    main()
