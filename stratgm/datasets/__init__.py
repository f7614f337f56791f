"""Random ground-truth models with known networks, and recordings drawn from them."""

from stratgm.datasets._ar import ARTruth, make_ar
from stratgm.datasets._granger import GrangerTruth, make_granger
from stratgm.datasets._star import SpectralTruth, make_star

__all__ = [
    "ARTruth",
    "GrangerTruth",
    "SpectralTruth",
    "make_ar",
    "make_granger",
    "make_star",
]
