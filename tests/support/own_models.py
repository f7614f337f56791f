"""A loss and a penalty as a user would write them, for tests of the backends and checkpoints."""

import numpy as np

from stratgm.losses import Loss
from stratgm.penalties import Penalty


def targets(n_vertices, size):
    """Numbers that depend on no random generator, since a stored checkpoint depends on them."""
    return np.sin(np.arange(n_vertices * size) ** 2.0).reshape(n_vertices, size) * 2


class Quadratic(Loss):
    per_vertex = ("targets",)

    def __init__(self, targets):
        super().__init__(np.ones(len(targets)), targets.shape[1])
        self.targets = targets

    def value(self, theta):
        return ((theta - self.targets) ** 2).sum(axis=1) / 2

    def prox(self, v, step, accuracy):
        return (v + step[:, None] * self.targets) / (1 + step[:, None])


class Box(Penalty):
    def __init__(self, bound):
        self.bound = bound

    def value(self, theta):
        return np.where(np.abs(theta).max(axis=1) <= self.bound, 0.0, np.inf)

    def prox(self, v, step):
        return np.clip(v, -self.bound, self.bound)


class Faulty(Quadratic):
    """Notes each call of its prox in a file, and fails in the third."""

    def __init__(self, targets, log):
        super().__init__(targets)
        self.log, self.calls = log, 0

    def prox(self, v, step, accuracy):
        self.calls += 1
        with open(self.log, "a") as file:
            file.write(f"{self.calls}\n")
        if self.calls == 3:
            raise ZeroDivisionError("a slip in the user's prox")
        return super().prox(v, step, accuracy)


class ThreadCounter(Quadratic):
    """Its value at every vertex is ten times the threads of BLAS plus those of Numba."""

    def value(self, theta):
        import numba
        from threadpoolctl import threadpool_info

        blas = max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return np.full(len(theta), 10.0 * blas + numba.config.NUMBA_NUM_THREADS)

    def work(self):
        return np.full(len(self.counts), 1e9)
