"""What the generators share."""

from typing import Any

import numpy as np

from stratgm._checks import non_negative, whole_number
from stratgm._typing import Array
from stratgm.kernels._recursion import simulate


def sample_sizes(n_samples: Any, n_vertices: int) -> list[int]:
    """The rows of each vertex, from one number or one per vertex."""
    if np.ndim(n_samples) == 0:
        return [whole_number("n_samples", n_samples)] * n_vertices
    if len(n_samples) != n_vertices:
        raise ValueError(f"n_samples has {len(n_samples)} entries for {n_vertices} vertices")
    return [whole_number("n_samples", size, 0) for size in n_samples]


def recordings(coef: Array, noise: Array, n_samples: Any, random_state: Any) -> tuple[Array, Array]:
    """One stationary recording of each vertex's autoregression, and the rows' vertices."""
    rng, sizes = np.random.default_rng(random_state), sample_sizes(n_samples, len(coef))
    X = np.concatenate([simulate(*model, rng) for model in zip(coef, noise, sizes, strict=True)])
    return X, np.repeat(np.arange(len(sizes)), sizes)


def link_counts(n: int, possible: int, density: float, n_changes: int, n_vertices: int) -> Array:
    """The number of links of each vertex, out of those ``possible`` among n variables."""
    steps = np.arange(whole_number("n_vertices", n_vertices))
    counts = whole_number("n_changes", n_changes, 0) * steps
    counts += round(non_negative("density", density) * possible)
    if counts[-1] > possible:
        raise ValueError(
            f"density and n_changes ask for {counts[-1]} links, but {n} variables allow only "
            f"{possible}; lower either"
        )
    return counts
