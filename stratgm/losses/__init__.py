"""Vertex types: the interface for writing your own."""

from lazy_loader import attach_stub as _attach_stub

# The names are in __init__.pyi, and each is imported on first use.
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
