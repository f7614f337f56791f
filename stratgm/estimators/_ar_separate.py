"""Where pickles of release 1 look for the warm start of an uncoupled autoregression."""

from stratgm.estimators._ar._separate import DualSolution

__all__ = ["DualSolution"]
