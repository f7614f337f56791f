"""The sections of a report that a row of the table of models can name.

Each takes a `View` and adds to its page. They read only public attributes and the estimators'
contract, so a new model may use any whose attributes it has.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from stratgm import graphs, plot
from stratgm.cli._console import described
from stratgm.cli._inference import fit_indices
from stratgm.cli._report._view import MOST_ROWS, View, label_text
from stratgm.cli._results import vertex_arrays
from stratgm.cli._wording import reword
from stratgm.estimators._contract import Internals
from stratgm.forecasting._contract import ForecasterInternals
from stratgm.plot._canvas import label_ticks, one_axes

MOST_LINKS = 120  # in one picture of a network
MOST_IN_DIAGRAM, MOST_IN_GRID, MOST_PATHS_REFITTED = 10, 6, 300


def networks(view: View) -> None:
    """The links as a picture and a table, and how they change over the graph."""
    _links(view, _draw_networks)


def path_diagrams(view: View) -> None:
    """As `networks`, but a few variables are drawn with the coefficients on their arrows."""
    is_small = len(view.model.variables_) <= MOST_IN_DIAGRAM
    _links(view, _draw_path_diagrams if is_small else _draw_networks)


def _draw_networks(view: View, threshold: float, remark: str) -> None:
    axes = plot.networks(view.model, view.labels, threshold=threshold)
    view.page.figure(axes, f"A link's width shows its {view.link_weight}.{remark}")


def _draw_path_diagrams(view: View, threshold: float, remark: str) -> None:
    for label in view.labels if len(view.model.graph_) > 1 else [None]:
        ax = one_axes(None, (6.0, 4.0))
        plot.path_diagram(view.model, label, threshold=threshold, ax=ax)
        view.page.figure(ax, f"The paths and their coefficients.{remark}")


def _links(view: View, draw: Callable[[View, float, str], None]) -> None:
    model, page, unit = view.model, view.page, view.link_weight
    weights, is_undirected = view.link_weights, Internals(model).is_undirected
    page.heading("Networks" if len(weights) > 1 else "The network")
    present = (weights != 0).any(axis=0)
    targets, sources = np.nonzero(np.tril(present) if is_undirected else present)
    if not len(targets):
        page.paragraph("There are no links.")
        return
    values, sign = weights[:, targets, sources], " – " if is_undirected else " → "
    nodes = [str(name) for name in model.nodes_]
    names = [nodes[j] + sign + nodes[i] for i, j in zip(targets, sources, strict=True)]

    threshold, sizes = view.threshold, np.sort(np.abs(values[view.chosen]), axis=1)
    if len(names) > MOST_LINKS:
        threshold = max(threshold, float(sizes[:, -MOST_LINKS - 1].max()))
    cut = f" Links of size {threshold:.3g} or less are left out." if threshold else ""
    if view.is_partial:
        page.paragraph(f"{len(view.chosen)} of the vertices; --vertex chooses others.")
    draw(view, threshold, cut)
    view.table(values, names, "link", unit, np.argsort(-np.abs(values).mean(axis=0), kind="stable"))
    if view.is_partial:
        page.heading("What changes over the graph")
        if np.ptp(counts := np.count_nonzero(values, axis=1)):
            view.over_graph(counts, "links", "The number of links at each vertex.")
        view.most_varying(values, names, f"{unit} of")


def deviations(view: View) -> None:
    _standard_deviations(view, "Standard deviations", view.model.covariance_)


def prediction_errors(view: View) -> None:
    """The size of an autoregression's noise, and whether its forecasts diverge."""
    _standard_deviations(view, "One-step prediction errors", view.model.noise_covariance_)
    if unstable := int((~view.model.stable_).sum()):
        view.page.warning(f"{unstable:,} of the models are not stable: forecasts diverge.")


def _standard_deviations(view: View, heading: str, covariances: np.ndarray) -> None:
    spread = np.sqrt(np.einsum("kii->ki", covariances).real)
    view.page.heading(heading)
    if view.is_partial:
        with np.errstate(divide="ignore"):
            typical = np.exp(np.log(spread).mean(axis=1))
        caption = "The geometric mean of the variables' standard deviations."
        view.over_graph(typical, "standard deviation", caption)
    names = [str(name) for name in view.model.variables_]
    view.table(spread, names, "variable", "standard deviation")


def spectral_coherences(view: View) -> None:
    _coherences(view, "precision_")


def ar_coherences(view: View) -> None:
    _coherences(view, "inverse_spectrum_coef_")


def _coherences(view: View, array: str) -> None:
    """``array`` names the attribute from which the model computes its spectra."""
    model, weights = view.model, view.link_weights
    if len(model.variables_) < 2:
        return
    view.page.heading("Coherence")
    linked = np.sort(np.argsort(-weights.sum(axis=(0, 1)), kind="stable")[:MOST_IN_GRID])
    variables = [model.variables_[j] for j in linked]
    caption = "Each pair's coherence, and what is left of it given all other series."
    if len(linked) < len(model.variables_):
        caption += " These are the most linked series."
    for k in dict.fromkeys([view.chosen[0], view.chosen[-1]]):
        # The spectra of all vertices could fill the memory, so one is cut out.
        one, label = copy.copy(model), model.vertices_[k]
        setattr(one, array, getattr(model, array)[k : k + 1])
        one.graph_ = graphs.path([label_text(label)])
        title = label_text(label) if len(weights) > 1 else None
        view.page.figure(plot.coherence(one, title, variables=variables), caption)


def refit(view: View) -> None:
    """The maximum-likelihood estimates of the paths that were kept, and indices of fit."""
    model, page = view.model, view.page
    if not 0 < np.count_nonzero(model.coef_) <= MOST_PATHS_REFITTED:
        return
    summary = model.summary(**view.refit_options)
    page.heading("Maximum-likelihood refit")
    page.facts(described(fit_indices(summary)))
    table = summary.parameters.rename(columns={"vertex": view.axis})
    table = table.iloc[:, 1:] if len(model.graph_) == 1 else table
    page.table(list(table), table.head(3 * MOST_ROWS).itertuples(index=False))
    for note in summary.notes:
        page.paragraph(reword(note))


def coefficients(view: View) -> None:
    model, targets = view.model, view.saved.roles.targets
    view.page.heading("Coefficients")
    coef = model.coef_.reshape(len(model.coef_), -1, model.coef_.shape[-1])
    outputs: Any = getattr(model, "classes_", targets or range(1, coef.shape[1] + 1))
    if coef.shape[1] == 1 and hasattr(model, "classes_"):
        view.page.paragraph(f"They give the log-odds of the class {model.classes_[1]}.")
    prefixes = [""] if coef.shape[1] == 1 else [f"{output}: " for output in outputs]
    names = [f"{prefix}{name}" for prefix in prefixes for name in model.variables_]
    slopes, units = coef.reshape(len(coef), -1), np.tile(model.scale_, len(prefixes))
    unit = "coefficient"
    if model.standardize:
        unit += " × the variable's standard deviation"
    view.dots(slopes * units, names, unit, "The largest coefficients.")
    values = np.hstack([model.intercept_.reshape(len(coef), -1), slopes])
    view.table(values, [f"{p}(intercept)" for p in prefixes] + names, "variable", "coefficient")
    if view.is_partial:
        view.page.heading("What changes over the graph")
        view.most_varying(slopes, names, "coefficient of", units)


def means(view: View) -> None:
    model = view.model
    unit = {"gaussian": "mean", "poisson": "rate"}.get(model.family, "probability")
    names = [str(name) for name in model.variables_]
    if model.family == "categorical":
        names = [f"{names[0]} = {category}" for category in model.categories_]
    view.page.heading(f"The {unit}")
    if view.is_partial:
        view.most_varying(model.mean_, names, f"{unit} of", 1 / model.scale_)
    else:
        view.dots(model.mean_, names, unit, f"The {unit} of each outcome.")
    view.table(model.mean_, names, "outcome", unit)


def parameters(view: View) -> None:
    """Each array that the model has by vertex. This suits any model."""
    for name, entries, values in vertex_arrays(view.saved):
        unit = name.replace("_", " ")
        view.page.heading(f"The {unit}")
        if view.is_partial:
            view.most_varying(values, entries, f"{unit} of")
        else:
            view.dots(values, entries, unit, f"The largest entries of the {unit}.")
        view.table(values, entries, "entry", unit)


def regimes(view: View) -> None:
    model, page = view.model, view.page
    page.heading("Regimes")
    if len(model.graph_) > 1:
        variances = ForecasterInternals(model).variance_factors
        caption = "What each regime multiplies the first stage's variances by, on average."
        view.over_graph(variances, "variance factor", caption)


def next_covariance(view: View) -> None:
    model, page = view.model, view.page
    page.heading("The forecast for the next row")
    page.paragraph(f"After {model.n_rows_seen_:,} rows the regime is {label_text(model.regime_)}.")
    spread = np.sqrt(np.diag(model.covariance_))
    rows = zip(map(str, model.variables_), spread, strict=True)
    page.table(["variable", "standard deviation"], list(rows)[:MOST_ROWS])
    if len(spread) == 1:
        return
    ax = one_axes(None, (6.0, 4.8))
    correlations = model.covariance_ / np.outer(spread, spread)
    image = ax.imshow(correlations, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="correlation")
    for axis in (ax.xaxis, ax.yaxis):
        label_ticks(axis, model.variables_, 30)
    page.figure(ax, "The forecast correlations.")
