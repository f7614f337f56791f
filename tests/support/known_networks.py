"""Data from known networks, and the scores of what is found in it."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

import stratgm
from stratgm import datasets, graphs
from stratgm.estimators._ising._sampling import draw


@dataclass
class Known:
    estimator: object
    X: np.ndarray
    strata: np.ndarray
    links: np.ndarray  # (K, n, n)
    values: np.ndarray  # (K, lags, n, n), in the units of the tables
    first_lag: int = 0
    more: dict = field(default_factory=dict)

    def discover(self, **options):
        found = stratgm.NetworkDiscovery(self.estimator, **options)
        return found.fit(self.X, strata=self.strata, **self.more)

    def scores(self, found):
        """F1 and the false share, of links and of differences, and the intervals' coverage."""
        count, n, _ = self.links.shape
        once = ~np.eye(n, dtype=bool) if self.first_lag > 0 else np.tri(n, k=-1, dtype=bool)
        scores = rates("link", self.links[:, once], found.topology()[:, once])
        pairs = list(combinations(np.unique(np.linspace(0, count - 1, 6).astype(int)), 2))
        truth, reported = np.zeros((2, len(pairs), n, n), bool)
        for row, (a, b) in enumerate(pairs):
            truth[row] = self.links[a] ^ self.links[b]
            for source, target in found.compare(a, b).differing:
                reported[row, target, source] = True
        scores |= rates("differing", truth[:, once], reported[:, once])
        if self.values is not None:
            table = found.link_table(by_lag=True, all_links=True).dropna()
            lag = table["lag"] - self.first_lag if "lag" in table else 0
            at = table["vertex"], table["target"], table["source"]
            value = self.values[at[0], lag, *at[1:]]
            is_covered = (table["lower"] <= value) & (value <= table["upper"])
            scores["covered"] = is_covered.mean()
            scores["covered, found"] = is_covered[table["found"]].mean()
        return scores


def rates(name, truth, found):
    hits = np.sum(truth & found)
    f1 = 2 * hits / (truth.sum() + found.sum()) if truth.any() else np.nan
    return {f"{name} F1": f1, f"{name} false": (found.sum() - hits) / max(found.sum(), 1)}


def pattern(rng, n, directed, owners, sizes):
    """Values (K, n, n), with one link for each row of the Booleans ``owners`` (links, K)."""
    possible = ~np.eye(n, dtype=bool) if directed else np.tri(n, k=-1, dtype=bool)
    i, j = rng.permutation(np.argwhere(possible))[: len(owners)].T
    values = np.zeros((owners.shape[1], n, n))
    values[:, i, j] = owners.T * rng.uniform(*sizes, len(i)) * rng.choice([-1, 1], len(i))
    return values if directed else values + values.mT


def classes(count, common, own):
    return np.vstack([np.ones((common, count), bool), np.repeat(np.eye(count, dtype=bool), own, 0)])


def change_point(count, common, changed, at=0.4):
    """Half of the changed links end there, and half begin."""
    before = np.arange(count) < at * count
    return np.array([before | True] * common + [before, ~before] * (changed // 2))


def recording(rng, coef, rows, tails=None):
    lags, n, _ = coef.shape
    x = rng.normal(size=(rows + 100, n))
    if tails:
        x /= np.sqrt(rng.chisquare(tails, (len(x), 1)) / tails)
    for t in range(lags, len(x)):
        x[t] += np.einsum("lij,lj->i", coef, x[t - lags : t][::-1])
    return x[100:]


def granger(
    seed, owners=None, *, n=12, rows=150, lags=1, sizes=(0.15, 0.35), graph=None, subjects=0
):
    """Each link acts at one lag. Subjects have levels and link values of their own."""
    rng = np.random.default_rng(seed)
    owners = classes(3, n, 3) if owners is None else owners
    count, radius = owners.shape[1], 1.0
    while radius > 0.9:
        values = pattern(rng, n, True, owners, sizes)
        coef = values[:, None] * (rng.integers(lags, size=(n, n)) == np.c_[:lags][..., None])
        coef[:, 0] += np.diag(rng.uniform(0.1, 0.5, n))
        companion = np.tile(np.eye(n * lags, k=-n), (count, 1, 1))
        companion[:, :n] = np.concatenate(coef.swapaxes(0, 1), axis=2)
        radius = np.abs(np.linalg.eigvals(companion)).max()
    parts, more = [recording(rng, A, rows) for A in coef[: count * (not subjects)]], {}
    for A in np.repeat(coef, subjects, axis=0):
        own = A * rng.uniform(0.6, 1.4, A.shape) ** ~np.eye(n, dtype=bool)
        parts.append(recording(rng, own, rows) + 2 * rng.normal(size=n))
        more = {"subject": np.repeat(np.arange(count * subjects), rows)}
    X, model = np.vstack(parts), stratgm.StratifiedGranger(graph, lags=lags, n_jobs=1)
    return Known(model, X, np.repeat(range(count), len(X) // count), values != 0, coef, 1, more)


def covariance(seed, owners=None, *, n=20, rows=150, sizes=(0.2, 0.35), graph=None, subjects=0):
    rng = np.random.default_rng(seed)
    owners = classes(3, n, 3) if owners is None else owners
    values = pattern(rng, n, False, owners, sizes)
    values *= min(1, 0.8 / np.abs(np.linalg.eigvalsh(values)).max(initial=1e-9))
    parts = []
    for own in np.repeat(values, subjects or 1, axis=0):
        factors = np.triu(rng.uniform(0.8, 1.2, (n, n))) if subjects else np.triu(np.ones((n, n)))
        root = np.linalg.cholesky(np.linalg.inv(np.eye(n) - own * (factors + factors.T)))
        parts.append(rng.normal(size=(rows, n)) @ root.T + 2 * rng.normal(size=n))
    X, model = np.vstack(parts), stratgm.StratifiedCovariance(graph, n_jobs=1)
    more = {"subject": np.repeat(range(len(parts)), rows)} if subjects else {}
    strata = np.repeat(range(len(values)), len(X) // len(values))
    return Known(model, X, strata, values != 0, values[:, None], 0, more)


def ising(seed, owners=None, *, n=12, rows=500, sizes=(0.6, 1.2)):
    rng = np.random.default_rng(seed)
    values = pattern(rng, n, False, classes(3, n, 2) if owners is None else owners, sizes)
    X = np.vstack([draw(own - np.diag(own.sum(axis=1) / 2 + 0.5), rows, rng) for own in values])
    strata, model = np.repeat(range(len(values)), rows), stratgm.StratifiedIsing(n_jobs=1)
    return Known(model, X, strata, values != 0, values[:, None])


def autoregressive(seed, *, n=12, rows=400, lags=2, changes=3, spectral=False, kind="spectrum"):
    truth = datasets.make_ar(
        n, lags=lags, n_vertices=3, n_changes=changes, kind=kind, random_state=seed
    )
    X, strata = truth.sample(rows, random_state=seed)
    Y = truth.inverse_spectrum_coef
    roots = np.sqrt(np.einsum("kii->ki", Y[:, 0]))
    Y = -Y / (roots[:, :, None] * roots[:, None])[:, None]
    values = np.concatenate([Y[:, :0:-1].mT / 2, Y[:, :1], Y[:, 1:] / 2], axis=1)
    links = (values != 0).any(axis=1) & ~np.eye(n, dtype=bool)
    if spectral:
        return Known(stratgm.StratifiedSpectral(n_jobs=1), X, strata, links, None)
    return Known(stratgm.StratifiedAR(lags=lags, n_jobs=1), X, strata, links, values, -lags)


def drifting(seed, *, count=30, n=10, rows=200):
    """A change point on a path, and links whose strength also swings by 60% along it."""
    rng = np.random.default_rng(seed)
    values = pattern(rng, n, True, change_point(count, 10, 4), (0.15, 0.3))
    values *= 1 + 0.6 * np.sin(np.c_[:count][..., None] / 5 + rng.uniform(0, 6.3, (n, n)))
    coef = (values + 0.3 * np.eye(n))[:, None]
    X = np.vstack([recording(rng, A, rows) for A in coef])
    model = stratgm.StratifiedGranger(graphs.path(count), n_jobs=1)
    return Known(model, X, np.repeat(range(count), rows), values != 0, coef, 1)


def on_a_path(simulate, seed, *, count=50, common=10, changed=6, **options):
    return simulate(seed, change_point(count, common, changed), graph=graphs.path(count), **options)
