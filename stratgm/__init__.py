"""Stratified models: one model per vertex of a regularization graph."""

from importlib.metadata import version as _version

from lazy_loader import attach_stub as _attach_stub

# The names are in __init__.pyi. Each is imported on first use, so that a Ray actor or the command
# line does not wait for scikit-learn and pandas before it needs them.
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
__version__ = _version("stratgm")
