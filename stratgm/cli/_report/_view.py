"""Showing numbers that belong to vertices, whether there is one vertex or thousands.

A few vertices are shown in detail, and the rest as a picture over the graph or as a range. The size
of a page then hardly depends on that of the graph.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from stratgm import graphs, plot
from stratgm.cli._report._page import Page
from stratgm.cli._report._rows import Rows
from stratgm.cli._saved import SavedModel
from stratgm.plot._canvas import one_axes, text, vertex_name
from stratgm.plot._links import Links, is_discovery

MOST_ROWS, MOST_MAPS, MOST_DOTS = 100, 4, 25


@dataclass
class View:
    saved: SavedModel
    page: Page
    chosen: list[int]  # the vertices that are shown in detail
    threshold: float
    refit_options: dict[str, Any]  # of a path model's summary
    is_asked: bool  # whether the user named the chosen vertices
    find_rows: Callable[[], Rows | None]

    @property
    def model(self) -> BaseEstimator:
        return self.saved.estimator

    @cached_property
    def links(self) -> Links:
        found = self.saved.model
        return Links(found if is_discovery(found) else self.model, self.threshold)

    @cached_property
    def link_weights(self) -> np.ndarray:
        """Of a network, shape (K, n, n), with 0 for those that do not exceed the threshold."""
        return self.links.of_all()

    def rows(self, purpose: str) -> Rows | None:
        """The table to judge the model on. Without one, the page says how to get ``purpose``."""
        if (rows := self.find_rows()) is None:
            self.page.finding(f"A model holds no rows. Pass its table to --data to see {purpose}.")
        return rows

    def name(self, vertex: int) -> str:
        graph = self.model.graph_
        name = vertex_name(graph, label := graph.labels[vertex])
        is_number = not graph.factors and not isinstance(label, str | tuple)
        return f"{self.axis} {name}" if is_number and len(graph) > 1 else name

    def range_in_words(self, values: np.ndarray, subject: str) -> str:
        low, high = (f"{values[k]:.3g}" for k in (values.argmin(), values.argmax()))
        if low == high:
            return f"{subject} is {low}{' everywhere' * (len(values) > 1)}."
        first, last = self.name(int(values.argmin())), self.name(int(values.argmax()))
        return f"{subject} ranges from {low} ({first}) to {high} ({last})."

    def label_axis(self, ax: Any) -> None:
        if not self.model.graph_.factors:
            ax.set_xlabel(text(self.axis))

    @property
    def link_weight(self) -> str:
        """What the weight of a link is."""
        name = self.saved.kind.link_weight
        return f"{name} (the norm over two blocks)" if hasattr(self.model, "blocks_") else name

    @property
    def labels(self) -> list[Any]:
        return [self.model.graph_.labels[k] for k in self.chosen]

    @property
    def is_partial(self) -> bool:
        """Whether there are more vertices than those shown in detail."""
        return len(self.chosen) < len(self.model.graph_)

    @property
    def axis(self) -> str:
        """What the vertices' labels are."""
        recipe = self.saved.roles.recipe
        names = list(self.model.graph_.factors) or [f.name for f in getattr(recipe, "factors", ())]
        return ", ".join(names) or "vertex"

    def over_graph(self, values: np.ndarray, name: str, caption: str) -> None:
        """Draw a number per vertex, averaged over all but the two largest factors."""
        graph = self.model.graph_
        if len(factors := graph.factors) > 2:
            small = sorted(factors, key=lambda key: len(factors[key]))[:-2]
            axes = tuple(list(factors).index(key) for key in small)
            values = values.reshape([len(f) for f in factors.values()]).mean(axis=axes).ravel()
            graph = graphs.product(**{k: f for k, f in factors.items() if k not in small})
            caption += f" Averaged over {' and '.join(small)}."
        ax = plot.vertex_values(graph, values, name=name, ax=one_axes(None, (6.0, 3.8)))
        self.label_axis(ax)
        self.page.figure(ax, caption)

    def most_varying(
        self, values: np.ndarray, names: list[str], what: str, units: np.ndarray | float = 1
    ) -> None:
        """Draw the columns of ``values`` (K, m) that vary most, once multiplied by ``units``."""
        spread = values.std(axis=0) * units
        for j in np.argsort(-spread, kind="stable")[: min(MOST_MAPS, np.count_nonzero(spread))]:
            self.over_graph(values[:, j], names[j], f"The {what} {names[j]} at each vertex.")

    def dots(self, values: np.ndarray, names: list[str], name: str, caption: str) -> None:
        """Draw the largest columns of ``values`` (K, m), with a dot for each chosen vertex."""
        values = values[self.chosen]
        order = np.argsort(-np.abs(values).max(axis=0), kind="stable")[:MOST_DOTS]
        ax = one_axes(None, (7.0, 1.4 + 0.3 * len(order)))
        shifts = (np.arange(len(values)) - (len(values) - 1) / 2) * 0.5 / len(values)
        heights = np.arange(len(order))
        dots = [ax.plot(v[order], heights + s, "o")[0] for v, s in zip(values, shifts, strict=True)]
        ax.set_yticks(heights, [text(names[j]) for j in order])
        ax.set(xlabel=name, ylim=(len(order) - 0.5, -0.5))
        if values.min() < 0 < values.max():
            ax.axvline(0, color="0.4", linewidth=0.8, zorder=0)
        ax.grid(alpha=0.3)
        if len(self.model.graph_) > 1:
            place = {"loc": "upper left", "bbox_to_anchor": (1.0, 1.0), "frameon": False}
            ax.legend(dots, [text(self.name(k)) for k in self.chosen], **place)
        self.page.figure(ax, caption)

    def table(
        self,
        values: np.ndarray,
        names: list[str],
        what: str,
        unit: str,
        order: np.ndarray | None = None,
    ) -> None:
        """A row for each column of ``values`` (K, m), and a column for each chosen vertex."""
        order = np.arange(len(names)) if order is None else order
        is_lone = len(values) == 1
        header = [what, *([unit] if is_lone else map(self.name, self.chosen))]
        if self.is_partial:
            header += ["least", "median", "greatest"]
        rows = []
        for j in order[:MOST_ROWS]:
            spread = np.quantile(values[:, j], [0, 0.5, 1]) if self.is_partial else ()
            rows.append([names[j], *values[self.chosen, j], *spread])
        sentences = [] if is_lone else [f"The {unit} by {self.axis}."]
        if self.is_partial:
            sentences.append(f"The last three columns are over all {len(values):,} vertices.")
        if len(order) > MOST_ROWS:
            sentences.append(f"These are {MOST_ROWS} of {len(order):,} rows.")
        if self.is_partial or len(order) > MOST_ROWS:
            sentences.append("'stratgm report --table' writes everything.")
        if sentences:
            self.page.paragraph(" ".join(sentences))
        self.page.table(header, rows)
