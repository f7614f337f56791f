"""Rerun two experiments of Pruttiakaravanich (2016) on convex path analysis.

Section 7.1.3: the paths are recovered exactly when the noise bound equals the noise variance.
Section 7.2: knowing more of the zeros, or having more rows, improves the ROC curve of a sparse fit.

The thesis does not say how its coefficients were drawn. Here their sizes are uniform from 0.2 to
0.6, with random signs. The figure goes to output/sem_thesis.png.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from stratgm import IdentificationWarning, StratifiedSEM

N_MODELS = 25
SHARES_OF_ALPHA_MAX = np.r_[np.geomspace(1, 1e-4, 15), 0]


def random_paths(rng, pattern):
    return pattern * rng.uniform(0.2, 0.6, pattern.shape) * rng.choice([-1, 1], pattern.shape)


def covariance_of(paths, noise_variance):
    inverse = np.linalg.inv(np.eye(len(paths)) - paths)
    return noise_variance * inverse @ inverse.T


def recovery(ax, noise_variance=0.01):
    """Five variables and ten paths, which leaves no degree of freedom."""
    truth = random_paths(np.random.default_rng(0), np.tri(5, k=-1))
    S = covariance_of(truth, noise_variance)

    def fit(bound):
        model = StratifiedSEM(paths=truth != 0, noise_bound=bound, standardize=False, tol=1e-12)
        return model.fit_covariances(S, 1000)

    bounds = noise_variance * np.arange(1, 201) / 100
    models = [fit(bound) for bound in bounds]
    errors = np.array([np.linalg.norm(model.coef_[0] - truth) for model in models])
    exact = np.array([model.exact_[0] for model in models])
    print(f"Recovery, with a noise variance of {noise_variance}")
    for bound, error, is_exact in list(zip(bounds, errors, exact, strict=True))[49::50]:
        print(f"  bound {bound:.3f}: error {error:.1e}, relaxation exact: {is_exact}")

    ax.plot(bounds[exact], errors[exact], label="relaxation exact")
    ax.plot(bounds[~exact], errors[~exact], label="not exact")
    ax.axvline(noise_variance, color="grey", linestyle=":", label="noise variance")
    ax.set(xlabel="noise bound", ylabel="error of the paths", title="Recovery of a recursive model")
    ax.locator_params(axis="x", nbins=5)
    ax.legend()


def recovery_with_loops(noise_variance=0.01):
    """The same for random patterns of ten paths, which have loops."""
    rng, errors, misfits = np.random.default_rng(1), [], []
    for _ in range(N_MODELS):
        pattern = np.zeros((5, 5))
        pattern[~np.eye(5, dtype=bool)] = rng.permutation(20) < 10
        truth = random_paths(rng, pattern)
        model = StratifiedSEM(paths=truth != 0, noise_bound=noise_variance, standardize=False)
        S = covariance_of(truth, noise_variance)
        model.set_params(tol=1e-10).fit_covariances(S, 1000)
        misfits.append(model.objective_ - np.linalg.slogdet(S)[1] - len(S))
        errors.append(np.linalg.norm(model.coef_[0] - truth))
    recovered = np.count_nonzero(np.array(errors) < 1e-3)
    print(f"  with loops, at the true bound: {recovered} of {N_MODELS} models recovered to 1e-3")
    print(f"  all come within {max(misfits):.0e} of the truth's loss, so the rest have many optima")


def roc(known_share, n_rows=None, n=20, noise_variance=0.1):
    """False and true positive rates along the path of alpha, averaged over the models."""
    off_diagonal = ~np.eye(n, dtype=bool)
    rates = np.zeros((N_MODELS, len(SHARES_OF_ALPHA_MAX), 3))
    for seed in range(N_MODELS):
        rng = np.random.default_rng(seed)
        present = (rng.random((n, n)) < 0.1) & off_diagonal
        absent = ~present & off_diagonal
        S = covariance_of(random_paths(rng, present), noise_variance)
        known = absent & (rng.random((n, n)) < known_share)
        if n_rows:
            S = np.cov(rng.multivariate_normal(np.zeros(n), S, n_rows).T)
        model = StratifiedSEM(zeros=known, standardize=False, warm_start=True)
        alpha_max = model.fit_covariances(S, n_rows or 1000).alpha_max_
        for step, share in enumerate(SHARES_OF_ALPHA_MAX):
            model.set_params(alpha=share * alpha_max).fit_covariances(S, n_rows or 1000)
            found = model.topology()[0]
            rates[seed, step] = [found[mask].mean() for mask in (absent, absent & ~known, present)]
    return rates.mean(axis=0).T


def draw_roc(ax, title, curves):
    print(f"{title}: area under the curve, over all zeros and over the unknown ones alone")
    for label, (false, false_among_unknown, true) in curves.items():
        areas = [np.trapezoid(np.r_[true, 1], np.r_[x, 1]) for x in (false, false_among_unknown)]
        print(f"  {label}: {areas[0]:.3f}, {areas[1]:.3f}", flush=True)
        ax.plot(false, true, marker=".", label=label)
    ax.set(xlabel="false positive rate", ylabel="true positive rate", title=title, xlim=(0, 0.5))
    ax.legend(loc="lower right")


def main():
    # With few known zeros the fits have negative degrees of freedom, as the thesis notes.
    warnings.simplefilter("ignore", IdentificationWarning)
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    recovery(axes[0])
    recovery_with_loops()
    by_share = {f"{share:.0%} known": roc(share) for share in (0, 0.2, 0.5, 0.65, 0.8)}
    draw_roc(axes[1], "By share of known zeros", by_share)
    by_rows = {f"{n_rows} rows": roc(0.5, n_rows) for n_rows in (100, 1000, 5000)}
    draw_roc(axes[2], "By sample size, half the zeros known", by_rows)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/sem_thesis.png", dpi=120)


if __name__ == "__main__":
    main()
