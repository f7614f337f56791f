"""Where pickles of release 1 look for the summary of a path model."""

from stratgm.estimators._sem._summary import PathSummary

__all__ = ["PathSummary"]
