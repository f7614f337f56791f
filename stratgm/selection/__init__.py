"""Choosing penalties, lag orders and topologies."""

from stratgm.selection._path import RegularizationPath, regularization_path
from stratgm.selection._ranking import TopologyRanking, information_criteria, rank_topologies
from stratgm.selection._stability import LinkStability, stability_selection
from stratgm.selection._tuned import EdgeWarning, Tuned

__all__ = [
    "EdgeWarning",
    "LinkStability",
    "RegularizationPath",
    "TopologyRanking",
    "Tuned",
    "information_criteria",
    "rank_topologies",
    "regularization_path",
    "stability_selection",
]
