"""The eigenvectors of one factor's Laplacian, as a change of basis along an axis."""

import numpy as np
from scipy import linalg

from stratgm._deferred import Deferred
from stratgm.graphs._graph import Graph

fft = Deferred("scipy.fft")

# Up to this many vertices, a matrix product is faster than a fast transform; further if
# their number has large prime factors.
_MAX_MATRIX_PRODUCT, _MAX_AWKWARD_MATRIX_PRODUCT = 64, 256


def regular_shape(graph: Graph) -> str | None:
    """Whether the graph is "complete", a "path" or a "cycle", in order and with one weight."""
    size, n_edges = len(graph), graph.n_edges
    if not graph.weights.any():
        return "complete"  # of weight zero
    if graph.weights.min() != graph.weights.max():
        return None
    if 2 * n_edges == size * (size - 1):
        return "complete"
    steps = graph.edges[:, 1] - graph.edges[:, 0]
    if np.count_nonzero(steps == 1) != size - 1:
        return None
    if n_edges == size - 1:
        return "path"
    return "cycle" if n_edges == size and steps.max() == size - 1 else None


class Basis:
    """Orthonormal eigenvectors of a graph's Laplacian, and their `values`, in no special order.

    Attributes
    ----------
    uncertainty : float
        A bound on the absolute error of the values that are not zero.
    """

    def __init__(self, graph: Graph) -> None:
        size, weight = len(graph), graph.weights.max(initial=0.0)
        self.shape = regular_shape(graph)
        self.vectors: np.ndarray | None = None
        self.uncertainty = 0.0
        if self.shape is None:
            self.values, self.vectors = _dense_eigenvectors(graph)
            self.uncertainty = np.finfo(float).eps * self.values.max()
            return
        if self.shape == "complete":
            self.values = weight * size * (np.arange(size) > 0)
        else:
            period = size if self.shape == "cycle" else 2 * size
            frequency = np.minimum(np.arange(size), period - np.arange(size))
            self.values = 4 * weight * np.sin(np.pi * frequency / period) ** 2
        fast = self.shape == "complete" or fft.next_fast_len(size, real=True) == size
        if size <= (_MAX_MATRIX_PRODUCT if fast else _MAX_AWKWARD_MATRIX_PRODUCT):
            self.vectors = np.ascontiguousarray(self.transform(np.eye(size)[None], True)[0])

    def transform(self, x: np.ndarray, inverse: bool, overwrite: bool = False) -> np.ndarray:
        """Coefficients of `x` (before, n, after) along its middle axis, or back if `inverse`."""
        if self.vectors is not None:
            matrix = self.vectors if inverse else self.vectors.T
            return (x[..., 0] @ matrix.T)[..., None] if x.shape[2] == 1 else matrix @ x
        if self.shape == "path":
            return (fft.idct if inverse else fft.dct)(
                x, axis=1, norm="ortho", overwrite_x=overwrite
            )
        return _hartley(x) if self.shape == "cycle" else _reflect(x)


def _hartley(x: np.ndarray) -> np.ndarray:
    """The real form of the Fourier transform, which is its own inverse."""
    half = fft.rfft(x, axis=1, norm="ortho")
    result, split = np.empty_like(x), half.shape[1]
    np.subtract(half.real, half.imag, out=result[:, :split])
    mirrored = half[:, x.shape[1] - split : 0 : -1]
    np.add(mirrored.real, mirrored.imag, out=result[:, split:])
    return result


def _reflect(x: np.ndarray) -> np.ndarray:
    """The reflection that swaps the first coordinate vector and the constant unit vector."""
    root = np.sqrt(x.shape[1])
    mean = x.sum(axis=1) / root
    result = x - ((mean - x[:, 0]) / max(root - 1, np.finfo(float).tiny))[:, None]
    result[:, 0] = mean
    return result


def null_vectors(components: np.ndarray, m: int) -> np.ndarray:
    """The indicators of the first m components, of unit norm, shape (K, m)."""
    return (components[:, None] == np.arange(m)) / np.sqrt(np.bincount(components)[:m])


def _dense_eigenvectors(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """All eigenpairs in ascending order, with the null space exact."""
    components = graph.components()
    null = null_vectors(components, components.max() + 1)
    laplacian = graph.laplacian().toarray()
    # Moving the known null space below zero keeps it from mixing with small eigenvalues.
    laplacian -= laplacian.max() * (null @ null.T)
    values, vectors = linalg.eigh(laplacian, overwrite_a=True, driver="evd")
    vectors[:, : null.shape[1]] = null
    return np.maximum(values, 0.0), vectors
