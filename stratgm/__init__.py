"""Stratified models: one model per vertex of a regularization graph."""

from importlib.metadata import version as _version

from stratgm import distributed, graphs, losses, penalties
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.estimators._sem import IdentificationWarning, StratifiedSEM
from stratgm.solver._solve import Solution, solve

__version__ = _version("stratgm")

__all__ = [
    "IdentificationWarning",
    "Solution",
    "StratifiedCovariance",
    "StratifiedSEM",
    "distributed",
    "graphs",
    "losses",
    "penalties",
    "solve",
]
