"""The ADMM step sizes: one rho for each row of each split.

The iteration is quickest when a copy p and its dual y have equally far to go in the norm that
rho defines. How far they went since the last review stands in for that, so a review moves rho
towards ``|change of y| / |change of p|``. For a smooth term that is its curvature along the way.
"""

import numpy as np

from stratgm._typing import Array
from stratgm.penalties._splits import Split

EMPTY_SHARE = 0.03  # of the typical rho, for a vertex whose loss has no curvature
PRIOR = 0.01  # a row that moved less than this share of the mean says little about its rho
DAMPING = 0.6  # the share of the indicated change that is made, in logarithms
LARGEST_CHANGE = np.log(10.0)
WORTH_A_RESTART = np.log(1.5)  # any change costs the acceleration its history
ANCHOR_ROUNDING = 3e-7  # movement is measured from single-precision copies


def pooled(rho: Array) -> Array:
    return np.full_like(rho, np.exp(np.log(rho).mean()))


def first_values(splits: list[Split], curvature: Array, uniform: bool) -> list[Array]:
    """Match each vertex's curvature, or with ``uniform`` the mean one."""
    curved = curvature > 0
    typical = np.exp(np.log(curvature[curved]).mean()) if curved.any() else 1.0
    if uniform:
        same = np.full_like(curvature, typical * max(curved.mean(), 1 / len(curved)))
        return [pooled(split.first_rho(same)) for split in splits]
    return [split.first_rho(np.where(curved, curvature, EMPTY_SHARE * typical)) for split in splits]


def suggested(
    splits: list[Split], movements: list[Array], uniform: bool
) -> tuple[list[Array], float]:
    """New values of rho, and the mean size of their change in logarithms.

    ``movements`` has each row's squared movement of p and of y, and its squared size.
    """
    total = sum(m[:2].sum() for m in movements)
    if not ANCHOR_ROUNDING**2 * sum(m[2].sum() for m in movements) < total < np.inf:
        return [], 0.0
    rhos, change = [], 0.0
    for split, movement in zip(splits, movements, strict=True):
        mean = movement[:2].mean(axis=1, keepdims=True)
        moved = np.broadcast_to(mean, movement[:2].shape) if uniform else movement[:2]
        bias = np.array([[1 / split.rho_bias], [split.rho_bias]])
        primal, dual = bias * (moved + PRIOR * mean) + PRIOR**2 * total / len(split.rho)
        log_factor = np.clip(DAMPING * np.log(dual / primal) / 2, -LARGEST_CHANGE, LARGEST_CHANGE)
        change += moved.sum(axis=0) @ np.abs(log_factor) / total
        rhos.append(split.rho * np.exp(log_factor))
    return rhos, change


class Schedule:
    """When to review rho: ever more rarely, so that the method settles on one map."""

    def __init__(self) -> None:
        self.due, self.wait = 2, 3.0

    def reviewed(self, iteration: int, change: float) -> None:
        self.due = iteration + round(self.wait)
        still_far_off = change > 0.8 * LARGEST_CHANGE
        self.wait *= 1.05 if still_far_off else 1.3
