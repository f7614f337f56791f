"""The ADMM step sizes: one rho for each row of each split."""

import numpy as np

from stratgm._typing import Array
from stratgm.penalties._splits import Split

EMPTY_SHARE = 0.01
PRIOR = 0.01
DAMPING = 0.6
LARGEST_CHANGE = 10.0
WORTH_A_RESTART = 1.5
FIRST_REVIEW = 2
GROWTH = 1.5
GAP = 3
ANCHOR_ROUNDING = 3e-7


def pooled(rho: Array) -> Array:
    return np.full_like(rho, np.exp(np.log(rho).mean()))


def first_values(splits: list[Split], curvature: Array, uniform: bool) -> list[Array]:
    """Match each vertex's curvature. A vertex without any is tied loosely."""
    curved = curvature > 0
    typical = np.exp(np.log(curvature[curved]).mean()) if curved.any() else 1.0
    vertex_rho = np.where(curved, curvature, EMPTY_SHARE * typical)
    if uniform:
        return [
            pooled(split.first_rho(np.full_like(curvature, typical * curved.mean() or 1.0)))
            for split in splits
        ]
    return [split.first_rho(vertex_rho) for split in splits]


def balanced(
    splits: list[Split], movements: list[Array], uniform: bool
) -> tuple[list[Array], float]:
    """New values of rho that make p and y move equally far, and the size of the change."""
    total = sum(m[:2].sum() for m in movements)
    if not ANCHOR_ROUNDING**2 * sum(m[2].sum() for m in movements) < total < np.inf:
        return [], 0.0
    rhos, change = [], 0.0
    for split, moved in zip(splits, movements, strict=True):
        moved = moved[:2]
        if uniform:
            moved = np.broadcast_to(moved.mean(axis=1, keepdims=True), moved.shape)
        prior = PRIOR * (moved.mean(axis=1, keepdims=True) + 1e-2 * total / len(split.rho))
        primal, dual = moved + prior
        limit = np.log(LARGEST_CHANGE)
        log_factor = np.clip(DAMPING * np.log(dual / primal) / 2, -limit, limit)
        change += moved.sum(axis=0) @ np.abs(log_factor) / total
        rhos.append(split.rho * np.exp(log_factor))
    return rhos, change if change > np.log(WORTH_A_RESTART) else 0.0


class Schedule:
    """When to review rho: ever more rarely, so that the method settles on one map."""

    def __init__(self) -> None:
        self.due = FIRST_REVIEW
        self.wait = float(GAP)

    def reviewed(self, iteration: int, change: float) -> None:
        self.due = iteration + round(self.wait)
        if change < np.log(LARGEST_CHANGE) * 0.8:
            self.wait *= GROWTH
        else:
            self.wait *= 1.05
