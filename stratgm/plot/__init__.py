"""Pictures of fitted models. Each function takes and returns Matplotlib axes.

Matplotlib is the ``plot`` extra, and is imported on first use.
"""

from stratgm.plot._curves import convergence, regularization_path, tuning
from stratgm.plot._networks import networks, path_diagram
from stratgm.plot._spectra import coherence
from stratgm.plot._vertices import vertex_values

__all__ = [
    "coherence",
    "convergence",
    "networks",
    "path_diagram",
    "regularization_path",
    "tuning",
    "vertex_values",
]
