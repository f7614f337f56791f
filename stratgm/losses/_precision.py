"""What the losses of precision matrices and of inverse spectra have in common."""

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._logdet import least_eigenvalue
from stratgm.kernels._packing import Packing

EIGENVALUE_FLOOR = 1e-13  # times n: the least eigenvalue after a lift, over the largest entry


def diagonal_lift(packing: Packing, matrices: Array, balance: Array, least_size: float) -> Array:
    """What makes packed matrices positive definite when added to their diagonals, shape (m, n).

    They are judged after multiplication by ``balance``, which has one row or a row for each,
    and no matrix then counts as smaller than ``least_size``.
    """
    n, balanced = packing.n, matrices * balance
    size = np.maximum(np.abs(balanced).max(axis=1), least_size)
    lift = EIGENVALUE_FLOOR * n * size - np.minimum(least_eigenvalue(packing, balanced), 0)
    return lift[:, None] / balance[..., :n]


def kept_share(largest: float, penalty: float) -> float:
    """The share of its off-diagonal entries that a first guess keeps of a pooled covariance.

    It is what the penalty leaves of the largest, and below 1 so that the result has an inverse.
    """
    return 1.0 - (min(1.0, max(penalty / largest, 1e-9)) if largest else 0.0)
