"""Choosing penalties, lag orders and topologies."""

from stratgm.selection._tuned import EdgeWarning, Tuned

__all__ = ["EdgeWarning", "Tuned"]
