from ._base import Penalty
from ._check import check_penalty
from ._constraints import Box, NonNegative, Simplex
from ._eigen import Eigen
from ._norms import L1, L2, ElasticNet, NegativeLog, Quadratic, Ridge
from ._separable import LinkNorm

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
