"""The gap against time, one panel for each problem."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from suite.case import GAP, OURS, relative_gap
from suite.isolation import Record
from suite.problems import Problem

COLUMNS = 4


def draw(problems: Mapping[str, Problem], results: Mapping[str, Record], path: Path) -> None:
    names = [name for name in problems if "solvers" in results.get(name, {})]
    n_rows = max(-(-len(names) // COLUMNS), 1)
    figure = Figure(figsize=(3.3 * COLUMNS, 2.5 * n_rows), layout="constrained")
    panels = figure.subplots(n_rows, COLUMNS, sharey=True, squeeze=False).ravel()
    colours = {OURS: "black"}
    for name, panel in zip(names, panels, strict=False):
        for solver, found in results[name]["solvers"].items():
            trace = found.get("trace", [])
            if not trace:
                continue
            seconds, objectives = np.array(trace).T
            gaps = np.maximum(relative_gap(objectives, results[name]["best"]), 1e-9)
            colour = colours.setdefault(solver, f"C{len(colours) - 1}")
            # Separate runs are points; the iterates of one run are a line.
            style = ".-" if "variants" in found and len(trace) < 15 else "-"
            style = style if "variants" in found else "o"
            panel.plot(seconds, gaps, style, color=colour, label=solver, markersize=4)
        panel.axhline(GAP, color="grey", linestyle=":")
        panel.set(xscale="log", yscale="log", ylim=(5e-10, 1))
        low, high = panel.get_xlim()
        low, high = panel.set_xlim(low / 1.5, high * 1.5)
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.set_title(problems[name].title.replace("`", ""), fontsize=9)
        panel.legend(fontsize=7, loc="best")
    for panel in panels[len(names) :]:
        panel.set_visible(False)
    figure.supxlabel("seconds")
    figure.supylabel("relative objective gap")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
