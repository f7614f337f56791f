"""How well a fitted model recovers a known one."""

from stratgm.metrics._divergence import spectral_kl_divergence
from stratgm.metrics._roc import RocCurve, roc_curve, roc_path
from stratgm.metrics._topology import TopologyScores, topology_scores

__all__ = [
    "RocCurve",
    "TopologyScores",
    "roc_curve",
    "roc_path",
    "spectral_kl_divergence",
    "topology_scores",
]
