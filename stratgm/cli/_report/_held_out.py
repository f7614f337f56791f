"""Whether stratifying paid: a regression on held-out rows, beside pooled and separate ones."""

from typing import Any

import numpy as np
from sklearn import metrics
from sklearn.base import clone
from sklearn.model_selection import KFold

from stratgm._checks import silenced
from stratgm._typing import Array
from stratgm.cli._report._rows import Rows
from stratgm.cli._report._view import View
from stratgm.cli._wording import reword
from stratgm.estimators._contract import Internals
from stratgm.graphs import Graph
from stratgm.plot._canvas import interval_chart
from stratgm.selection._tuned import Tuned

FOLDS = 5
LEAST_RIDGE = 1e-3  # for separate models that have no optimum without one
OWN, POOLED, SEPARATE = "this model", "one pooled model", "separate models"


def held_out(view: View) -> None:
    page, rows = view.page, view.rows("how it does on held-out rows")
    if rows is None:
        return
    comparison = _Comparison(view.model, rows)
    results, failures = comparison.run()
    page.heading("On held-out rows")
    method = f"Each of {FOLDS} random parts of {rows.source} is predicted by fits to the others."
    if isinstance(view.saved.model, Tuned):
        method += " The penalties were tuned beforehand, which flatters this model a little."
    if comparison.has_stand_ins:
        method += " Where a vertex has no rows to fit to, the pooled model stands in for its own."
    page.paragraph(method + comparison.remark)
    for name, reason in failures.items():
        page.paragraph(f"No result for {name}: {reword(reason)}.")
    if OWN not in results:
        return

    is_classifier, weight = view.saved.kind.has_classes, comparison.weight
    metric, measure = "R²", metrics.r2_score
    if is_classifier:
        metric, measure = "accuracy", metrics.accuracy_score
    table = {}
    for name, (predictions, likelihoods) in results.items():
        with np.errstate(invalid="ignore"):  # a class that a fold never saw has no chance
            gains = likelihoods - results[OWN][1]
            gain = np.average(gains, weights=weight)
            error = np.sqrt(np.average((gains - gain) ** 2, weights=weight) / weight.sum())
        score = measure(rows.arguments["y"], predictions, sample_weight=weight)
        table[name] = score, np.average(likelihoods, weights=weight), gain, error
    header = ["", metric, "log-likelihood per row", "less this model's", "standard error"]
    page.table(
        header,
        (
            [name, *row[:2], *(row[2:] if name != OWN else [None] * 2)]
            for name, row in table.items()
        ),
    )
    others = [name for name in table if name != OWN]
    if drawn := [name for name in others if np.isfinite(table[name][2])]:
        gains, errors = np.array([table[name][2:] for name in drawn]).T
        ax = interval_chart(
            drawn, gains, 1.96 * errors, "log-likelihood per row, less this model's"
        )
        page.figure(ax, "With 95% intervals. Left of the line, this model predicts better.")

    scores = "".join(f", against {table[name][0]:.3g} for {name}" for name in others[:1])
    scores += "".join(f" and {table[name][0]:.3g} for {name}" for name in others[1:])
    verdicts = " ".join(_verdict(name, *table[name][2:]) for name in others)
    page.finding(f"On held-out rows its {metric} is {table[OWN][0]:.3g}{scores}. {verdicts}")


def _verdict(name: str, gain: float, error: float) -> str:
    if gain == -np.inf or gain < -1.96 * error:
        return f"By likelihood it is clearly better than {name}."
    if gain == np.inf or gain > 1.96 * error:
        return f"By likelihood it is clearly worse than {name}."
    return f"Its likelihood cannot be told from that of {name}."


class _Comparison:
    def __init__(self, model: Any, rows: Rows) -> None:
        plain = {"backend": "local", "checkpoint": None, "verbose": False, "warm_start": False}
        self.model, self.graph = clone(model).set_params(graph=model.graph_, **plain), model.graph_
        self.X, self.y = np.asarray(rows.X, float), np.asarray(rows.arguments["y"])
        self.strata, weight = rows.arguments.get("strata"), rows.arguments.get("sample_weight")
        self.weight = np.ones(len(self.X)) if weight is None else np.asarray(weight, float)
        self.remark, self.has_stand_ins = "", False

    def run(self) -> tuple[dict[str, tuple[Array, Array]], dict[str, str]]:
        """Each method's predictions and log-likelihoods by row, or why it failed."""
        methods = {OWN: self._own}
        if len(self.graph) > 1:
            methods |= {POOLED: self._pooled, SEPARATE: self._separate}
        results, failures = {}, {}
        for name, method in methods.items():
            try:
                folds = list(KFold(FOLDS, shuffle=True, random_state=0).split(self.X))
                with silenced():
                    parts = [method(train, test) for train, test in folds]
            except (ValueError, FloatingPointError) as error:
                failures[name] = str(error).rstrip(".")
                continue
            back = np.argsort(np.concatenate([test for _, test in folds]))
            predictions, likelihoods = (
                np.concatenate(own)[back] for own in zip(*parts, strict=True)
            )
            results[name] = predictions, likelihoods
        return results, failures

    def _judge(self, model: Any, strata: Any, train: Array, test: Array) -> tuple[Array, Array]:
        def at(rows: Array) -> dict[str, Any]:
            return {"strata": None if strata is None else strata.take(rows, axis=0)}

        model.fit(self.X[train], self.y[train], sample_weight=self.weight[train], **at(train))
        internals = Internals(model)
        rows = internals.read(self.X[test], at(test) | {"y": self.y[test]}, internals.schema)
        return model.predict(self.X[test], **at(test)), internals.log_likelihood(rows)

    def _own(self, train: Array, test: Array) -> tuple[Array, Array]:
        return self._judge(self.model, self.strata, train, test)

    def _uncoupled(self, graph: Graph | None) -> Any:
        return clone(self.model).set_params(graph=graph, coupling=None, strength=1.0)

    def _pooled(self, train: Array, test: Array) -> tuple[Array, Array]:
        model = self._uncoupled(None)
        if model.weighting == "count":  # the penalties were those of each vertex
            model.set_params(
                alpha=model.alpha * len(self.graph), ridge=model.ridge * len(self.graph)
            )
        return self._judge(model, None, train, test)

    def _separate(self, train: Array, test: Array) -> tuple[Array, Array]:
        vertex = self.graph.indices(self.strata)
        seen = np.unique(vertex[train[self.weight[train] > 0]])
        train, is_seen = train[np.isin(vertex[train], seen)], np.isin(vertex[test], seen)
        given = np.searchsorted(seen, vertex), train, test[is_seen]
        model = self._uncoupled(Graph(len(seen)))
        try:
            found = self._judge(model, *given)
        except ValueError:
            self.remark = f" Separate models have no optimum, and got a ridge of {LEAST_RIDGE:g}."
            found = self._judge(model.set_params(ridge=LEAST_RIDGE, penalize_diagonal=True), *given)
        if is_seen.all():
            return found
        self.has_stand_ins = True
        predictions, likelihoods = self._pooled(train, test)
        predictions[is_seen], likelihoods[is_seen] = found
        return predictions, likelihoods
