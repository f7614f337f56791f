"""Pictures of fitted models. Each function takes and returns Matplotlib axes.

Matplotlib is the ``plot`` extra, and is imported on first use.
"""

from stratgm.plot._curves import convergence, regularization_path, tuning
from stratgm.plot._differences import differences
from stratgm.plot._networks import link_matrix, networks
from stratgm.plot._path_diagram import path_diagram
from stratgm.plot._spectra import coherence
from stratgm.plot._vertices import link_profile, vertex_values

__all__ = [
    "coherence",
    "convergence",
    "differences",
    "link_matrix",
    "link_profile",
    "networks",
    "path_diagram",
    "regularization_path",
    "tuning",
    "vertex_values",
]
