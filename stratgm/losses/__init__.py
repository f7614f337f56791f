"""Vertex types: the interface for writing your own."""

from stratgm.losses._base import Loss
from stratgm.losses._check import check_loss
from stratgm.losses._layout import Layout
from stratgm.losses._regression import linear_loss

__all__ = [
    "Layout",
    "Loss",
    "check_loss",
    "linear_loss",
]
