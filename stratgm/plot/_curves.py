"""Regularization paths, tuning surfaces and convergence."""

from typing import Any

import numpy as np

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.plot._canvas import BLUE, GREY, ORANGE, best_of, label_ticks, one_axes, text


def regularization_path(path: Any, label: Any = None, *, named: int = 6, ax: Any = None) -> Any:
    """Draw the weight of each link or coefficient against the penalty.

    Parameters
    ----------
    path : the result of `stratgm.selection.regularization_path`
    label : vertex label, optional if there is one vertex
    named : int, default 6
        How many of the largest get a colour and a place in the legend.
    ax : Matplotlib axes, optional

    Returns
    -------
    ax
    """
    if not hasattr(path, "vertices"):
        raise ValueError(
            f"pass the result of stratgm.selection.regularization_path, not a {type(path).__name__}"
        )
    vertices, variables = list(path.vertices), [text(v) for v in path.variables]
    if label not in vertices and (label is not None or len(vertices) > 1):
        raise ValueError(f"label must be one of {listing(vertices, len(vertices))}, not {label!r}")
    weights, names = path.weights[:, 0 if label is None else vertices.index(label)], variables
    if weights.ndim == 3:
        off = ~np.eye(len(variables), dtype=bool)
        targets, sources = np.nonzero(off if path.directed else np.tril(off))
        sign = " → " if path.directed else " – "
        names = [variables[j] + sign + variables[i] for i, j in zip(targets, sources, strict=True)]
        weights = weights[:, targets, sources]
    sizes = np.nansum(np.abs(weights), axis=0)
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]

    ax = one_axes(ax)
    if len(order) > named:
        ax.plot(path.values, weights[:, order[named:]], color=GREY, linewidth=0.7, alpha=0.6)
    if lines := [ax.plot(path.values, weights[:, link])[0] for link in order[:named]]:
        ax.legend(lines, [names[link] for link in order[:named]], fontsize=8)
    _scale_for(ax.xaxis, path.values)
    ax.set(xlabel=text(path.param), ylabel="weight", title="" if label is None else text(label))
    ax.grid(alpha=0.3)
    return ax


def tuning(tuned: Any, params: Any = None, *, ax: Any = None) -> Any:
    """Draw the scores of the candidates over one or two parameters; a star marks the best.

    Where other parameters varied too, each point shows the best score found there.

    Parameters
    ----------
    tuned : fitted Tuned
    params : one or two names from ``tuned.param_names_``, optional
        By default the two that took the most values.
    ax : Matplotlib axes, optional

    Returns
    -------
    ax
    """
    if not hasattr(tuned, "results_"):
        raise ValueError(f"{type(tuned).__name__} has no candidates to draw; pass a fitted Tuned")
    table, known = tuned.results_, tuned.param_names_
    table = table[np.isfinite(table["score"])].sort_values("rank")
    if params is None:
        variety = {name: table[name].astype(str).nunique() for name in known}
        most = sorted(known, key=lambda name: -variety[name])[:2]
        params = [name for name in known if name in most and variety[name] > 1] or known[:1]
    params = [params] if isinstance(params, str) else list(params)
    if not 1 <= len(params) <= 2 or not set(params) <= set(known):
        raise ValueError(f"params must be one or two of {known}, not {params}")
    table = table[~table[params].astype(str).duplicated()]

    ax, scores = one_axes(ax), table["score"].to_numpy()
    axes = zip((ax.xaxis, ax.yaxis), params, strict=False)
    coordinates = [_place(axis, name, table[name].to_numpy()) for axis, name in axes]
    is_likelihood = tuned.criterion == "likelihood"
    title = "held-out log-likelihood" if is_likelihood else tuned.criterion.upper()
    if len(params) == 1:
        coordinates.append(scores)
        order = np.argsort(coordinates[0])
        ax.plot(coordinates[0][order], scores[order], "o-", color=BLUE)
        ax.set_ylabel(title)
    else:
        _surface(ax, coordinates[0], coordinates[1], scores, title, is_likelihood)
    ax.plot(*(c[0] for c in coordinates), "*", color=ORANGE, markersize=16, markeredgecolor="white")
    return ax


def convergence(model: Any, *, ax: Any = None) -> Any:
    """Draw the solver's estimate of the relative gap against the iteration.

    Parameters
    ----------
    model : fitted estimator, or the result of `stratgm.solve`
    ax : Matplotlib axes, optional

    Returns
    -------
    ax
    """
    model = best_of(getattr(model, "model_", model))
    history = model.history if hasattr(model, "theta") else model.history_
    gap = np.maximum(history["gap"], 1e-16)
    steps, measured = np.arange(1, len(gap) + 1), np.isfinite(history["objective"])
    ax = one_axes(ax)
    ax.semilogy(steps, gap, color=GREY, label="forecast from the residual")
    ax.semilogy(steps[measured], gap[measured], "o", color=BLUE, markersize=4, label="evaluated")
    if hasattr(model, "tol"):
        ax.axhline(model.tol, color=ORANGE, linestyle="--", label="tol")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="iteration", ylabel="estimated relative gap")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax


def _scale_for(axis: Any, values: Array) -> None:
    """A log scale for penalties that span decades, with room for an exact 0."""
    positive = values[values > 0]
    if values.dtype.kind == "f" and len(positive) and positive.max() > 8 * positive.min():
        set_scale = getattr(axis.axes, f"set_{axis.axis_name}scale")
        if len(positive) == len(values):
            set_scale("log")
        else:
            set_scale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())), linscale=0.5)
    elif values.dtype.kind == "i":
        axis.get_major_locator().set_params(integer=True)


def _place(axis: Any, name: str, values: Array) -> Array:
    """Set the axis up for a parameter, and give the coordinates of its values."""
    axis.set_label_text(text(name))
    if values.dtype.kind in "fi":
        _scale_for(axis, values)
        return values
    labels, codes = np.unique([str(value) for value in values], return_inverse=True)
    label_ticks(axis, labels.tolist())
    return codes


def _surface(ax: Any, x: Array, y: Array, scores: Array, title: str, high_is_good: bool) -> None:
    from matplotlib.tri import Triangulation

    # A few terrible candidates would take all the colours, so the worst fifth share one.
    ends = sorted([scores[0], np.quantile(scores, 0.2 if high_is_good else 0.8)])
    colours = {"cmap": "viridis" if high_is_good else "viridis_r", "vmin": ends[0], "vmax": ends[1]}
    dots = ax.scatter(x, y, c=scores, edgecolors="white", s=45, zorder=2, **colours)
    on_screen = ax.transScale.transform(np.c_[x, y].astype(float))
    if np.isfinite(on_screen).all() and np.linalg.matrix_rank(on_screen - on_screen[0]) == 2:
        # The surface is interpolated on the axes' own scales, so it skips their transformation.
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        mesh = Triangulation(*(on_screen / np.ptp(on_screen, axis=0)).T).triangles
        style = {"transform": ax.transLimits + ax.transAxes, "shading": "gouraud", "zorder": 1}
        ax.tripcolor(*on_screen.T, scores, triangles=mesh, **style, **colours)
        ax.set(**limits)
    ax.figure.colorbar(dots, ax=ax, label=title, extend="min" if high_is_good else "max")
