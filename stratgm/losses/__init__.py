"""Vertex types: the interface for writing your own."""

from stratgm.losses._base import Loss
from stratgm.losses._layout import Layout

__all__ = [
    "Layout",
    "Loss",
]
