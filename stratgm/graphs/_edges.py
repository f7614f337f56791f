"""Edge lists: checking them, and building those of a product."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def simple_edges(
    labels: Sequence[Any], edges: ArrayLike, weights: ArrayLike
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Sorted edges i < j, shape (E, 2), and their weights: loops removed, repeats added up."""
    size = len(labels)
    pairs = np.asarray(edges)
    if pairs.size == 0:
        pairs = np.empty((0, 2), np.int64)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
        raise ValueError(
            "edges must be pairs of integer positions, of shape (E, 2); for pairs of labels use "
            "stratgm.graphs.from_edges"
        )
    pairs = pairs.astype(np.int64, copy=False)
    outside = pairs[(pairs < 0) | (pairs >= size)]
    if outside.size:
        raise ValueError(f"edges has position {outside[0]}, but the vertices are 0 to {size - 1}")
    values = checked_weights(labels, pairs, weights)
    low, high = np.minimum(*pairs.T), np.maximum(*pairs.T)
    proper = low != high
    keys, values = (low * size + high)[proper], values[proper]
    if (keys[1:] <= keys[:-1]).any():
        keys, repeats = np.unique(keys, return_inverse=True)
        values = np.bincount(repeats, values).astype(np.float64, copy=False)
    return np.column_stack(np.divmod(keys, size)), values


def checked_weights(
    labels: Sequence[Any], pairs: NDArray[np.integer], weights: Any
) -> NDArray[np.float64]:
    """One finite, non-negative weight for each pair, shape (E,)."""
    values = np.asarray(weights)
    if values.ndim > 1 or (values.ndim == 1 and len(values) != len(pairs)):
        raise ValueError(
            f"the weights must be one number, or one for each of the {len(pairs)} edges; "
            f"got shape {values.shape}"
        )
    if values.dtype.kind not in "iufb":
        numbers = list(map(_real_or_nan, weights if values.ndim else [weights]))
        values = np.reshape(numbers, values.shape)
    values = np.broadcast_to(values.astype(np.float64, copy=False), len(pairs))
    bad = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if bad.size:
        i, j = pairs[bad[0]]
        given = np.broadcast_to(np.asarray(weights, dtype=object), len(pairs))[bad[0]]
        kind = "a negative" if values[bad[0]] < 0 else "a non-finite or non-numeric"
        raise ValueError(
            f"the graph's edge ({labels[i]!r}, {labels[j]!r}) has {kind} weight, {given}; "
            "weights must be finite numbers, zero or more"
        )
    return values


def _real_or_nan(value: Any) -> float:
    try:
        return math.nan if isinstance(value, str | complex) else float(value)
    except (TypeError, ValueError):
        return math.nan


def product_edges(shape: Sequence[int], edges: list[NDArray[np.int64]]) -> NDArray[np.int64]:
    """The edges of a product; those of one factor are laid out (before, its edges, after)."""
    size = math.prod(shape)
    result = np.empty((sum(len(e) * size // n for n, e in zip(shape, edges, strict=True)), 2), "i8")
    start = 0
    for axis, pairs in enumerate(edges):
        before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        stop = start + before * len(pairs) * after
        origins = np.arange(before)[:, None] * (shape[axis] * after) + np.arange(after)
        block = result[start:stop].reshape(before, len(pairs), after, 2)
        np.add(origins[:, None, :, None], after * pairs[None, :, None, :], out=block)
        start = stop
    return result


def product_weights(
    shape: Sequence[int], weights: list[NDArray[np.float64]]
) -> NDArray[np.float64]:
    """The weights of a product, in the order of `product_edges`."""
    return np.concatenate(
        [
            np.tile(np.repeat(values, math.prod(shape[axis + 1 :])), math.prod(shape[:axis]))
            for axis, values in enumerate(weights)
        ]
    )
