"""The sections of a report that depend on the kind of model."""

import copy
from typing import Any

import numpy as np

from stratgm import graphs, plot
from stratgm.cli._console import described
from stratgm.cli._report._view import MOST_ROWS, View, label_text
from stratgm.plot._canvas import label_ticks, one_axes

MOST_LINKS = 120  # in one picture of a network
MOST_IN_DIAGRAM, MOST_IN_GRID, MOST_PATHS_REFITTED = 10, 6, 300
_WEIGHTS = {
    "covariance": "partial correlation",
    "granger": "standardised size",
    "spectral": "typical partial coherence",
    "ar": "peak partial coherence",
    "sem": "path coefficient",
}


def add_results(view: View) -> None:
    kind = view.saved.kind
    if kind.is_forecaster:
        _forecaster(view)
    elif kind.has_target:
        _coefficients(view)
    elif not kind.is_network:
        _means(view)
    else:
        weights = view.model._weights_above(slice(None), view.threshold)
        _networks(view, weights)
        if kind.name == "covariance":
            _deviations(view, "Standard deviations", view.model.covariance_)
        elif kind.name == "sem":
            _estimates(view)
        if kind.name in ("spectral", "ar"):
            _coherences(view, weights)
        if kind.name in ("granger", "ar"):
            _deviations(view, "One-step prediction errors", view.model.noise_covariance_)
            if unstable := int((~view.model.stable_).sum()):
                view.page.warning(f"{unstable:,} of the models are not stable: forecasts diverge.")


def _networks(view: View, weights: np.ndarray) -> None:
    model, page, unit = view.model, view.page, _WEIGHTS[view.saved.kind.name]
    page.heading("Networks" if len(weights) > 1 else "The network")
    targets, sources = np.nonzero(model._once((weights != 0).any(axis=0)))
    if not len(targets):
        page.paragraph("There are no links.")
        return
    values, sign = weights[:, targets, sources], " → " if model._is_directed else " – "
    variables = [str(name) for name in model.variables_]
    names = [variables[j] + sign + variables[i] for i, j in zip(targets, sources, strict=True)]

    threshold, sizes = view.threshold, np.sort(np.abs(values[view.chosen]), axis=1)
    if len(names) > MOST_LINKS:
        threshold = max(threshold, float(sizes[:, -MOST_LINKS - 1].max()))
    cut = f" Links of size {threshold:.3g} or less are left out." if threshold else ""
    if view.is_partial:
        page.paragraph(f"{len(view.chosen)} of the vertices; --vertex chooses others.")
    if view.saved.kind.name == "sem" and len(variables) <= MOST_IN_DIAGRAM:
        for label in view.labels:
            ax = one_axes(None, (6.0, 4.0))
            plot.path_diagram(
                model, label if len(weights) > 1 else None, threshold=threshold, ax=ax
            )
            page.figure(ax, f"The paths and their coefficients.{cut}")
    else:
        axes = plot.networks(model, view.labels, threshold=threshold)
        page.figure(axes, f"A link's width shows its {unit}.{cut}")
    view.table(values, names, "link", unit, np.argsort(-np.abs(values).mean(axis=0), kind="stable"))
    if view.is_partial:
        page.heading("What changes over the graph")
        if np.ptp(counts := np.count_nonzero(values, axis=1)):
            view.over_graph(counts, "links", "The number of links at each vertex.")
        view.most_varying(values, names, f"{unit} of")


def _deviations(view: View, heading: str, covariances: np.ndarray) -> None:
    deviations = np.sqrt(np.einsum("kii->ki", covariances).real)
    view.page.heading(heading)
    if view.is_partial:
        with np.errstate(divide="ignore"):
            typical = np.exp(np.log(deviations).mean(axis=1))
        caption = "The geometric mean of the variables' standard deviations."
        view.over_graph(typical, "standard deviation", caption)
    names = [str(name) for name in view.model.variables_]
    view.table(deviations, names, "variable", "standard deviation")


def _coherences(view: View, weights: np.ndarray) -> None:
    model = view.model
    if len(model.variables_) < 2:
        return
    view.page.heading("Coherence")
    linked = np.sort(np.argsort(-weights.sum(axis=(0, 1)), kind="stable")[:MOST_IN_GRID])
    variables = [model.variables_[j] for j in linked]
    caption = "Each pair's coherence, and what is left of it given all other series."
    caption += " These are the most linked series." * (len(linked) < len(model.variables_))
    array = "precision_" if view.saved.kind.name == "spectral" else "inverse_spectrum_coef_"
    for k in dict.fromkeys([view.chosen[0], view.chosen[-1]]):
        # The spectra of all vertices could fill the memory, so one is cut out.
        one, label = copy.copy(model), model.vertices_[k]
        setattr(one, array, getattr(model, array)[k : k + 1])
        one.graph_ = graphs.path([label_text(label)])
        title = label_text(label) if len(weights) > 1 else None
        view.page.figure(plot.coherence(one, title, variables=variables), caption)


def _estimates(view: View) -> None:
    model, page = view.model, view.page
    if not 0 < np.count_nonzero(model.coef_) <= MOST_PATHS_REFITTED:
        return
    summary = model.summary()
    page.heading("Maximum-likelihood refit")
    indices = ("chi_square", "degrees_of_freedom", "p_value", "cfi", "rmsea", "srmr")
    page.facts(described({name: getattr(summary, name) for name in indices}))
    table = summary.parameters.rename(columns={"vertex": view.axis})
    table = table.iloc[:, 1:] if len(model.graph_) == 1 else table
    page.table(list(table), table.head(3 * MOST_ROWS).itertuples(index=False))
    for note in summary.notes:
        page.paragraph(note)


def _coefficients(view: View) -> None:
    model, targets = view.model, view.saved.roles.targets
    view.page.heading("Coefficients")
    coef = model.coef_.reshape(len(model.coef_), -1, model.coef_.shape[-1])
    outputs: Any = getattr(model, "classes_", targets or range(1, coef.shape[1] + 1))
    if coef.shape[1] == 1 and hasattr(model, "classes_"):
        view.page.paragraph(f"They give the log-odds of the class {model.classes_[1]}.")
    prefixes = [""] if coef.shape[1] == 1 else [f"{output}: " for output in outputs]
    names = [f"{prefix}{name}" for prefix in prefixes for name in model.variables_]
    slopes, units = coef.reshape(len(coef), -1), np.tile(model.scale_, len(prefixes))
    unit = "coefficient" + " × the variable's standard deviation" * bool(model.standardize)
    view.dots(slopes * units, names, unit, "The largest coefficients.")
    values = np.hstack([model.intercept_.reshape(len(coef), -1), slopes])
    view.table(values, [f"{p}(intercept)" for p in prefixes] + names, "variable", "coefficient")
    if view.is_partial:
        view.page.heading("What changes over the graph")
        view.most_varying(slopes, names, "coefficient of", units)


def _means(view: View) -> None:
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


def _forecaster(view: View) -> None:
    model, page = view.model, view.page
    page.heading("Regimes")
    if len(model.graph_) > 1:
        variances = model.level_ * np.einsum("kii->ki", model.model_.covariance_).mean(axis=1)
        caption = "What each regime multiplies the moving average's variances by, on average."
        view.over_graph(variances, "variance factor", caption)
    page.heading("The forecast for the next row")
    page.paragraph(f"After {model.n_rows_seen_:,} rows the regime is {label_text(model.regime_)}.")
    deviations = np.sqrt(np.diag(model.covariance_))
    rows = zip(map(str, model.variables_), deviations, strict=True)
    page.table(["variable", "standard deviation"], list(rows)[:MOST_ROWS])
    if len(deviations) == 1:
        return
    ax = one_axes(None, (6.0, 4.8))
    correlations = model.covariance_ / np.outer(deviations, deviations)
    image = ax.imshow(correlations, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="correlation")
    for axis in (ax.xaxis, ax.yaxis):
        label_ticks(axis, model.variables_, 30)
    page.figure(ax, "The forecast correlations.")
