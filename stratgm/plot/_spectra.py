"""The grid of coherence and partial coherence."""

from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.estimators._contract import Internals
from stratgm.estimators._masks import positions
from stratgm.plot._canvas import BLUE, LONGEST_NAME, ORANGE, best_of, grid_of_axes, require, text

MOST_VARIABLES = 12


def coherence(
    model: Any, label: Any = None, *, variables: Any = None, band: Any = None, axes: Any = None
) -> Array:
    """Draw each pair's coherence above the diagonal and its partial coherence below.

    The diagonal names the variables and shows the shape of their spectra, on a log scale.

    Parameters
    ----------
    model : fitted StratifiedSpectral or StratifiedAR
    label : vertex label, optional if there is one vertex
    variables : list of names or positions, optional
        By default all, if there are at most 12.
    band : (low, high), optional
        The frequencies to show, in Hz.
    axes : Matplotlib axes of shape (n, n), optional

    Returns
    -------
    axes : ndarray of shape (n, n)
    """
    model = best_of(model)
    require(model, "partial_coherence", "spectrum")
    k, names = Internals(model).vertex_index(label), model.variables_
    if variables is None and len(names) > MOST_VARIABLES:
        raise ValueError(f"the model has {len(names)} variables; pick some in variables")
    chosen = positions(names if variables is None else variables, names, "variables")
    n, is_own_figure = len(chosen), axes is None
    frequencies, spectrum = model.spectrum(band=band)
    above, below = model.coherence(band=band)[1][k], model.partial_coherence(band=band)[1][k]
    grid = grid_of_axes(axes, n * n, n, 1.35).reshape(n, n)

    for (row, column), ax in np.ndenumerate(grid):
        i, j = chosen[row], chosen[column]
        if row == column:
            power = np.log(spectrum[k, :, i, i].real)
            ax.plot(
                frequencies, 0.1 + 0.55 * (power - power.min()) / max(np.ptp(power), 1.0), "0.3"
            )
            ax.text(
                0.5,
                0.84,
                text(names[i], LONGEST_NAME),
                ha="center",
                va="center",
                transform=ax.transAxes,
            )
            ax.set_facecolor("0.95")
        else:
            curve, colour = (above, BLUE) if row < column else (below, ORANGE)
            ax.plot(frequencies, curve[:, i, j], color=colour)
            ax.fill_between(frequencies, curve[:, i, j], color=colour, alpha=0.15, linewidth=0)
        ax.set(ylim=(-0.03, 1.03), yticks=[] if row == column else [0, 1])
        ax.margins(x=0)
        ax.locator_params(axis="x", nbins=3)
        ax.tick_params(labelbottom=row == n - 1, labelleft=column == 0, labelsize=8)
    if is_own_figure:
        title = "coherence (above) and partial coherence (below)"
        grid[0, 0].figure.suptitle(title if label is None else f"{text(label)}: {title}", size=10)
        unit = "cycles per sample" if model.sampling_rate == 1 else "Hz"
        grid[0, 0].figure.supxlabel(f"frequency ({unit})", size=10)
    return grid
