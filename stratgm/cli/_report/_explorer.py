"""The data behind the controls with which a reader picks vertices, and sorts and filters links.

    nodes, places, directed, signed, heaviest   the drawing
    vertices, start       the names in the lists, and the one or two that are picked at first
    links, counts         each link's source and target, and how many vertices have it
    fields                the table's columns, by vertex and link; the first is the weight
    pairs, lags           of a discovery: for "a,b" with a < b, the rows of the differences found

`_explorer.js` shows them. The page must stay small, so very large models are cut to their strongest
links and to vertices at even steps.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stratgm._typing import Array
from stratgm.cli._report._view import View
from stratgm.plot._layout import places_for, strong_ties
from stratgm.plot._links import Links

MOST_NUMBERS, MOST_VERTICES, LEAST_LINKS = 400_000, 5000, 50
MOST_LAID_OUT = 1000  # variables; more go on a circle

Pairs = Mapping[tuple[int, int], pd.DataFrame]


def add_explorer(view: View, weights: Array, pairs: Pairs | None, start: tuple[int, ...]) -> None:
    """``weights`` is (K, n, n), and ``pairs`` has a discovery's tables of differences."""
    links, page = view.links, view.page
    targets, sources = links.once((weights != 0).any(axis=0))
    fields = {view.link_weight: weights} | _other_fields(view)
    room = MOST_NUMBERS // len(fields)
    count = min(len(weights), MOST_VERTICES, room // min(LEAST_LINKS, len(targets)))
    spaced = np.linspace(0, len(weights) - 1, count).round().astype(int)
    vertices = np.union1d(spaced, [*view.chosen, *start])
    strongest = np.argsort(-np.abs(weights[:, targets, sources]).max(axis=0), kind="stable")
    kept = strongest[: max(LEAST_LINKS, room // len(vertices))]
    i, j = targets[kept], sources[kept]

    page.heading("Explore the links")
    if len(vertices) < len(weights):
        page.paragraph(f"The lists have {len(vertices):,} of the vertices; --vertex adds others.")
    if len(kept) < len(targets):
        page.paragraph(f"These are the {len(kept):,} strongest of {len(targets):,} links.")
    layout = "circle" if len(links.nodes) > MOST_LAID_OUT else None
    ties, group = strong_ties(weights[view.chosen]), np.zeros(len(links.nodes), int)
    position = {int(k): at for at, k in enumerate(vertices)}
    data: dict[str, Any] = {
        "nodes": list(map(str, links.nodes)),
        "places": (places_for(layout, links.nodes, ties, group)[0] * [100, -100]).round(1).tolist(),
        "directed": links.is_directed,
        "signed": links.is_signed,
        "heaviest": float(np.abs(weights).max()),
        "vertices": list(map(view.name, vertices)),
        "start": [position[k] for k in start],
        "links": np.c_[j, i].tolist(),
        "counts": np.count_nonzero(weights[:, i, j], axis=0).tolist(),
        "fields": [
            {"name": name, "values": _rounded(values[:, i, j][vertices])}
            for name, values in fields.items()
        ],
        "remarks": {"untested": "These differences are not tested, and may be noise."},
    }
    if pairs is not None:
        numbers = np.full(weights.shape[1:], -1)
        numbers[i, j] = np.arange(len(i))
        numbers = numbers if links.is_directed else np.maximum(numbers, numbers.T)
        data["pairs"] = {
            f"{position[a]},{position[b]}": _differences(links, table, numbers)
            for (a, b), table in pairs.items()
            if a in position and b in position
        }
        data["lags"] = "lag" in links.estimates
        data["remarks"] = {
            "tested": "A link that was found at one vertex may merely have been missed at the "
            'other, so only "differs" is a finding. Differences come with 95% intervals.',
            "untested": "This pair was not tested for the page. Name both in --vertex to test it.",
        }
    page.explorer(data, view.axis)


def _other_fields(view: View) -> dict[str, Array]:
    links = view.links
    if links.has_intervals:
        names = "lag", "estimate", "lower", "upper", "probability"
        return {name: links.estimates[name] for name in names if name in links.estimates}
    if view.saved.kind.has_lag_coefficients and links.is_signed:
        coefficients = view.model.coef_.swapaxes(0, 1)
        return {f"lag {lag}": values for lag, values in enumerate(coefficients, 1)}
    return {}


def _differences(links: Links, table: pd.DataFrame, numbers: Array) -> list[list[Any]]:
    columns = table.reindex(columns=["difference", "lower", "upper", "q_value", "lag"])
    rows = zip(
        numbers[links.ends_in(table)].tolist(), _rounded(columns.to_numpy(float)), strict=True
    )
    return [[link, *values] for link, values in rows if link >= 0]


def _rounded(values: Array) -> list[list[float | None]]:
    return [
        [(float(f"{x:.4g}") or 0) if np.isfinite(x) else None for x in row]
        for row in values.tolist()
    ]
