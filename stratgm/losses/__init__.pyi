from ._base import Loss
from ._check import check_loss
from ._layout import Layout
from ._regression import linear_loss

__all__ = [
    "Layout",
    "Loss",
    "check_loss",
    "linear_loss",
]
