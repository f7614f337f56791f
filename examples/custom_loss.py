"""A new vertex type outside the package: censored Weibull lifetimes, by load and temperature.

    python examples/custom_loss.py [--backend ray]

The loss gives only a value and a gradient, and is the same on every backend.
"""

import argparse

import numpy as np

import stratgm
from stratgm import graphs
from stratgm.losses import Loss, check_loss


class Weibull(Loss):
    """theta = (a, b) stands for the survival function ``exp(-exp(a + b * log(t)))``, b > 0.

    ``times`` and ``failed`` have one row per vertex, which is padded with NaN.
    """

    per_vertex = ("log_times", "failed", "share")

    def __init__(self, times, failed):
        present = ~np.isnan(times)
        super().__init__(present.sum(axis=1), 2)
        self.log_times = np.log(np.where(present, times, 1.0))
        self.failed = np.where(present, failed, 0.0)
        self.share = present / np.maximum(self.counts, 1)[:, None]

    def value(self, theta):
        a, b = theta[:, :1], theta[:, 1:]
        z = a + b * self.log_times
        terms = np.exp(z) - self.failed * (z + np.log(b))
        return np.where(b[:, 0] > 0, (self.share * terms).sum(axis=1), np.inf)

    def gradient(self, theta):
        a, b = theta[:, :1], theta[:, 1:]
        by_a = np.exp(a + b * self.log_times) - self.failed
        by_b = by_a * self.log_times - self.failed / b
        return np.column_stack([(self.share * by).sum(axis=1) for by in (by_a, by_b)])

    def start(self):
        return np.tile([0.0, 1.0], (len(self.counts), 1))


def simulate(graph, rng):
    """Up to 12 parts per condition, in a test that ends at time 1.5. Some conditions have none."""
    load, heat = np.array(list(graph.labels)).T / 9
    truth = np.column_stack([2 * load + heat - 2, 1 + 1.5 * heat])
    times = (rng.exponential(size=(len(graph), 12)) / np.exp(truth[:, :1])) ** (1 / truth[:, 1:])
    times[np.arange(12) >= rng.integers(13, size=(len(graph), 1))] = np.nan
    return truth, np.minimum(times, 1.5), times < 1.5


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--backend", choices=["local", "ray"], default="local")
    backend = parser.parse_args().backend

    graph = graphs.grid(load=10, heat=10)
    truth, times, failed = simulate(graph, np.random.default_rng(0))
    loss = Weibull(times, failed)
    check_loss(loss)
    print(f"{loss.counts.sum():.0f} parts; {(loss.counts == 0).sum()} of 100 conditions have none")
    for name, strength in (("barely coupled", 0.01), ("stratified", 1), ("all but pooled", 1e4)):
        fit = stratgm.solve(loss, graph, strength=strength, backend=backend)
        error = np.sqrt(np.mean((fit.theta - truth) ** 2))
        print(
            f"{name:15} error {error:.3f}  objective {fit.objective:.4f}  {fit.n_iter} iterations"
        )


if __name__ == "__main__":
    main()
