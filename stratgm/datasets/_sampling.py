"""What the generators share."""

from typing import Any

import numpy as np

from stratgm._checks import whole_number


def sample_sizes(n_samples: Any, n_vertices: int) -> list[int]:
    """The rows of each vertex, from one number or one per vertex."""
    if np.ndim(n_samples) == 0:
        return [whole_number("n_samples", n_samples)] * n_vertices
    if len(n_samples) != n_vertices:
        raise ValueError(f"n_samples has {len(n_samples)} entries for {n_vertices} vertices")
    return [whole_number("n_samples", size, 0) for size in n_samples]
