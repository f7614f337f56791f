"""Local penalties for `stratgm.solve`."""

from stratgm.penalties._base import Penalty
from stratgm.penalties._separable import LinkNorm

__all__ = [
    "LinkNorm",
    "Penalty",
]
