"""The short sections of a report, which a row of the table of models can name.

Each takes a `View` and adds to its page. They read only public attributes and the estimators'
contract, so a new model may use any whose attributes it has.
"""

import copy
from typing import Any

import numpy as np

from stratgm import graphs, plot
from stratgm.cli._console import described
from stratgm.cli._inference import fit_indices
from stratgm.cli._report._view import MOST_ROWS, View
from stratgm.cli._results import vertex_arrays
from stratgm.cli._wording import reword

MOST_IN_GRID, MOST_PATHS_REFITTED = 6, 300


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
    linked = np.sort(np.argsort(-np.abs(weights).sum(axis=(0, 1)), kind="stable")[:MOST_IN_GRID])
    variables = [model.variables_[j] for j in linked]
    caption = "Each pair's coherence, and what is left of it given all other series."
    if len(linked) < len(model.variables_):
        caption += " These are the most linked series."
    for k in dict.fromkeys([view.chosen[0], view.chosen[-1]]):
        # The spectra of all vertices could fill the memory, so one is cut out.
        one = copy.copy(model)
        setattr(one, array, getattr(model, array)[k : k + 1])
        one.graph_ = graphs.path([view.name(k)])
        title = view.name(k) if len(weights) > 1 else None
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
    if names:
        j = int((np.abs(slopes).mean(axis=0) * units).argmax())
        view.page.finding(
            f"The largest effect, per standard deviation, is that of {names[j]}. "
            + view.range_in_words(slopes[:, j], "Its coefficient")
        )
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
    for j in np.argsort(-model.mean_.std(axis=0) / model.scale_, kind="stable")[:2]:
        view.page.finding(view.range_in_words(model.mean_[:, j], f"The {unit} of {names[j]}"))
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
