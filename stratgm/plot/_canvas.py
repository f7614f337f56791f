"""Axes, colours and text, as all pictures use them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.graphs import Graph

# From the palette of Okabe and Ito, which stays distinct with colour blindness.
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#8c8c8c"
POSITIVE, NEGATIVE, UNSIGNED = BLUE, ORANGE, "#444444"
SIGNED_MAP = "RdBu"  # as those: blue is positive
LONGEST_NAME, LONGEST_TEXT = 24, 64  # characters, of a variable's name and of any other label


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("pictures need Matplotlib: install stratgm's 'plot' extra") from error
    return matplotlib.pyplot


def one_axes(ax: Any, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def grid_of_axes(
    axes: Any, count: int, columns: int, inches: float, wider: float = 0.0, **options: Any
) -> Array:
    """The caller's ``count`` axes, or new ones in rows of ``columns``; a flat array."""
    if axes is not None:
        if np.size(axes) != count:
            raise ValueError(f"this picture has {count} panels, but axes has {np.size(axes)}")
        return np.ravel(axes)
    rows = math.ceil(count / columns)
    size = (max(columns * (inches + wider), 4.5), max(rows * inches + 0.5, 4.0))
    options |= {"figsize": size, "layout": "constrained", "squeeze": False}
    grid = pyplot().subplots(rows, columns, **options)[1].ravel()
    for unused in grid[count:]:
        unused.remove()
    return grid[:count]


def shortened(label: Any, most: int = LONGEST_NAME) -> str:
    """Without its middle, if it would crowd out the picture."""
    whole, tail = str(label), most // 3
    return whole if len(whole) <= most else f"{whole[: most - tail - 1]}…{whole[-tail:]}"


def text(value: Any, most: int = LONGEST_TEXT) -> str:
    """A label as Matplotlib must get it to show it as it is, and not as mathematics."""
    if isinstance(value, tuple):
        return ", ".join(text(part, most) for part in value)
    return shortened(value, most).replace("$", r"\$")


def meanings(graph: Graph) -> Sequence[Any]:
    """What an axis shows for each vertex: the range of a bin, and else the label."""
    return graph._ranges or graph.labels


def vertex_name(graph: Graph, label: Any) -> str:
    """A label in words. A number or a bin says nothing without the name of its factor."""
    if not graph.factors:
        shown = graph._ranges[graph.index(label)] if graph._ranges else label
        return ", ".join(map(str, shown)) if isinstance(shown, tuple) else str(shown)
    parts = zip(graph.factors.items(), graph.labels[graph.index(label)], strict=True)
    return ", ".join(
        f"{name} " * (not isinstance(part, str)) + vertex_name(factor, part)
        for (name, factor), part in parts
    )


def title_of(graph: Graph, label: Any) -> str:
    return text(vertex_name(graph, label)) if len(graph) > 1 else ""


def label_ticks(axis: Any, labels: Sequence[Any], most: int = 13) -> None:
    """Put labels at the positions 0, 1, ..., leaving some out if there are many."""
    step = math.ceil(len(labels) / most)
    decade = 10 ** (len(str(step)) - 1)
    step = next(nice * decade for nice in (1, 2, 5, 10) if nice * decade >= step)
    positions = range(0, len(labels), step)
    names = [text(labels[k], LONGEST_NAME + 8) for k in positions]
    crowded = axis.axis_name == "x" and len(names) * (1 + max(map(len, names))) > 56
    tilt = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(positions, names, **tilt)


def interval_chart(names: Sequence[str], values: Any, errors: Any, what: str) -> Any:
    """A dot and a bar for each name, beside a line at 0."""
    ax, rows = one_axes(None, (7.0, 1.0 + 0.35 * len(names))), np.arange(len(names))
    ax.errorbar(values, rows, xerr=errors, fmt="o", color=BLUE)
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.set_yticks(rows, list(map(text, names)))
    ax.set(xlabel=what, ylim=(len(names) - 0.5, -0.5))
    ax.grid(alpha=0.3)
    return ax


def best_of(model: Any) -> Any:
    """The estimator itself, or the one that `Tuned` chose."""
    return getattr(model, "best_estimator_", model)


def require(model: Any, attribute: str, what: str) -> None:
    if not hasattr(type(model), attribute):
        raise ValueError(f"{type(model).__name__} has no {what} to draw")
