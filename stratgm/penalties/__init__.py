"""Local penalties for `stratgm.solve`, and the eigen-stratified coupling."""

from stratgm.penalties._base import Penalty
from stratgm.penalties._check import check_penalty
from stratgm.penalties._constraints import Box, NonNegative, Simplex
from stratgm.penalties._eigen import Eigen
from stratgm.penalties._norms import L1, L2, ElasticNet, NegativeLog, Quadratic, Ridge
from stratgm.penalties._separable import LinkNorm

__all__ = [
    "L1",
    "L2",
    "Box",
    "Eigen",
    "ElasticNet",
    "LinkNorm",
    "NegativeLog",
    "NonNegative",
    "Penalty",
    "Quadratic",
    "Ridge",
    "Simplex",
    "check_penalty",
]
