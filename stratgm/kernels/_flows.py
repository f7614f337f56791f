"""The passes over the cut edges in a step of `Cut.solve`, which all pieces wait for.

Arrays have a row for each edge, and sums are by column. ``ends`` has each edge's two rows among
the ends, and ``nodes`` among those of `CutModel`.
"""

import numpy as np

from stratgm._typing import Array
from stratgm.kernels._jit import jit


@jit
def first_residual(residual: Array, flow: Array, roots: Array, z: Array, ends: Array) -> float:
    """Set ``residual``, and give the squared size of the terms that were subtracted in it."""
    size = np.zeros(z.shape[1])
    for e in range(len(ends)):
        head, tail = z[ends[e, 0]], z[ends[e, 1]]
        for j in range(len(size)):
            root = roots[e, j]
            residual[e, j] = root * (head[j] - tail[j]) - (flow[e, j] / root if root > 0 else 0.0)
            size[j] += (root * head[j]) * (root * head[j])
    total = 0.0
    for j in range(len(size)):
        total += size[j]
    return total


@jit
def add_net_flows(out: Array, residual: Array, columns: Array, gains: Array, nodes: Array) -> None:
    """What leaves each node if ``gains`` times these columns of the residual flow."""
    for e in range(len(nodes)):
        head, tail = out[nodes[e, 0]], out[nodes[e, 1]]
        for j in range(len(columns)):
            flow = gains[e] * residual[e, columns[j]]
            head[j] += flow
            tail[j] -= flow


@jit
def correct(
    image: Array,
    dots: Array,
    residual: Array,
    columns: Array,
    inverse: Array,
    gains: Array,
    moves: Array,
    nodes: Array,
) -> None:
    """These columns of `CutModel.apply`, from the ``moves`` of the nodes."""
    for e in range(len(nodes)):
        head, tail = moves[nodes[e, 0]], moves[nodes[e, 1]]
        for c in range(len(columns)):
            j = columns[c]
            better = inverse[e] * residual[e, j] - gains[e] * (head[c] - tail[c])
            dots[0, j] += better * image[e, j]
            dots[1, j] += better * residual[e, j]
            image[e, j] = better


@jit
def turn(
    direction: Array, better: Array, kept: Array, roots: Array, push: Array, ends: Array
) -> None:
    """``direction = better + kept * direction``; add what it takes from each end to ``push``."""
    for e in range(len(ends)):
        head, tail = push[ends[e, 0]], push[ends[e, 1]]
        for j in range(len(kept)):
            direction[e, j] = better[e, j] + kept[j] * direction[e, j]
            flow = roots[e, j] * direction[e, j]
            head[j] += flow
            tail[j] -= flow


@jit
def set_image(
    image: Array, direction: Array, residual: Array, roots: Array, response: Array, ends: Array
) -> Array:
    """Give the direction's products with the residual and with its image."""
    dots = np.zeros((2, response.shape[1]))
    for e in range(len(ends)):
        head, tail = response[ends[e, 0]], response[ends[e, 1]]
        for j in range(response.shape[1]):
            image[e, j] = direction[e, j] + roots[e, j] * (head[j] - tail[j])
            dots[0, j] += direction[e, j] * residual[e, j]
            dots[1, j] += direction[e, j] * image[e, j]
    return dots


@jit
def take_steps(
    flow: Array, residual: Array, steps: Array, direction: Array, image: Array, roots: Array
) -> None:
    for e in range(len(flow)):
        for j in range(len(steps)):
            flow[e, j] += steps[j] * roots[e, j] * direction[e, j]
            residual[e, j] -= steps[j] * image[e, j]
