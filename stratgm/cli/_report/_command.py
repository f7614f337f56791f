"""``stratgm report``: the frame of the page, and the sections that all models share."""

import warnings
from argparse import Namespace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stratgm import plot
from stratgm._atomic import atomic_path
from stratgm.cli._console import Console, UsageError, described, plural, shown
from stratgm.cli._files import check_outputs
from stratgm.cli._graph._features import Bins
from stratgm.cli._inference import check_inference, inference_tables, refit_options, write_inference
from stratgm.cli._report._page import Page
from stratgm.cli._report._view import View, label_text
from stratgm.cli._results import facts_of, result_table
from stratgm.cli._saved import SavedModel
from stratgm.cli._wording import library_call
from stratgm.selection._tuned import Tuned
from stratgm.tables import write_table

MOST_VERTICES, MOST_ASKED, MOST_CANDIDATES = 6, 12, 10


def report(args: Namespace, console: Console) -> None:
    tables = {"--table": args.table} | inference_tables(args)
    if args.output is None and all(path is None for path in tables.values()):
        raise UsageError("pass -o with the page to write, such as -o page.html")
    if args.threshold < 0:
        raise UsageError("--threshold must not be negative")
    check_outputs([args.model], {"-o": args.output} | tables, tables)
    if args.output is not None and Path(args.output).suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"-o {args.output}: the page's name must end in .html")
    saved = SavedModel.load(args.model)
    check_inference(args, saved.kind, has_page=args.output is not None)
    if args.output is not None:
        html = _render(saved, args, console)
        with atomic_path(args.output) as temporary:
            temporary.write_text(html, encoding="utf-8", errors="xmlcharrefreplace")
    if args.table is not None:
        write_table(result_table(saved, args.threshold), args.table)
    facts = write_inference(saved, args, console)
    console.result({"model": saved.kind.name, **facts, "output": args.output, "table": args.table})


def _render(saved: SavedModel, args: Namespace, console: Console) -> str:
    try:
        import matplotlib
    except ImportError:
        raise ImportError(
            "a report needs Matplotlib: install stratgm's 'plot' extra, or pip install matplotlib"
        ) from None
    matplotlib.use("Agg")
    page = Page(args.title or Path(args.model).stem)
    chosen = _chosen_vertices(saved, args.vertex)
    view = View(saved, page, chosen, args.threshold, refit_options(args))
    console.progress(f"drawing {args.output}")
    # A user's settings could send labels through TeX.
    style: Any = {"text.usetex": False, "text.parse_math": True}
    with warnings.catch_warnings(record=True) as caught, matplotlib.rc_context(style):
        _add_summary(view)
        _add_graph(view)
        with library_call(console):
            for section in saved.kind.report_sections:
                section(view)
        _add_tuning(view)
        _add_solver(view)
    with library_call(console):
        for text in (str(warning.message) for warning in caught):
            lacking = "the pictures' font lacks some of the labels' letters; the tables have them"
            console.warn(lacking if "Glyph" in text or "not support" in text else text)
    return page.html(f"Written by stratgm {version('stratgm')} from {Path(args.model).name}.")


def _chosen_vertices(saved: SavedModel, asked: list[str] | None) -> list[int]:
    """Those asked for, or all of a small graph, or some that are spread over the samples."""
    graph = saved.estimator.graph_
    if asked:
        if len(asked) > MOST_ASKED:
            raise UsageError(f"a page has room for {MOST_ASKED} of --vertex; --table has all")
        texts = [label_text(label) for label in graph.labels]
        lookup = {text.replace(", ", ","): k for k, text in enumerate(texts)}
        for text in (text for text in asked if text.replace(", ", ",") not in lookup):
            examples = " or ".join(map(repr, dict.fromkeys([texts[0], texts[-1]])))
            raise ValueError(
                f"--vertex {text} is not in the graph, whose labels are like {examples}"
            )
        return list(dict.fromkeys(lookup[text.replace(", ", ",")] for text in asked))
    if len(graph) <= MOST_VERTICES:
        return list(range(len(graph)))
    return _spread(saved.counts, [len(factor) for factor in graph.factors.values()] or [len(graph)])


def _spread(counts: np.ndarray, shape: list[int]) -> list[int]:
    """A vertex from each equal share of the samples, with labels that were shown least so far."""
    ends = np.cumsum(counts)
    positions = np.array(np.unravel_index(np.arange(len(counts)), shape))
    shown, chosen = [np.zeros(size) for size in shape], set()
    for share in np.arange(MOST_VERTICES):
        marks = (share + np.array([0, 0.5, 1])) / MOST_VERTICES * ends[-1]
        first, middle, last = np.searchsorted(ends, marks).clip(max=len(ends) - 1)
        near = first + np.flatnonzero(counts[first : last + 1] > 0)
        repeats = sum(times[at[near]] for times, at in zip(shown, positions, strict=True))
        best = near[np.lexsort((np.abs(near - middle), repeats))[0]]
        for times, at in zip(shown, positions, strict=True):
            times[at[best]] += 1
        chosen.add(int(best))
    return sorted(chosen)


def _add_summary(view: View) -> None:
    summary = view.saved.kind.summary
    view.page.paragraph(f"{summary[0].upper()}{summary[1:]}.")
    if not getattr(view.model, "converged_", True):
        view.page.warning(
            "The fit did not converge, so these results are not those of the optimum."
        )
    view.page.facts(described(facts_of(view.saved)))


def _add_graph(view: View) -> None:
    model, page, recipe = view.model, view.page, view.saved.roles.recipe
    if len(model.graph_) == 1:
        return
    page.heading("The graph")
    counts = view.saved.counts
    n_edges = model.graph_.n_edges
    empty = " One with no samples takes its model from its neighbours." if not counts.all() else ""
    page.paragraph(f"{n_edges:,} {plural('edge', n_edges)} and {len(counts):,} vertices.{empty}")
    if len(counts) > MOST_VERTICES:
        view.over_graph(counts, "samples", "The samples at each vertex.")
    else:
        pairs = zip(model.graph_.labels, counts, strict=True)
        page.table([view.axis, "samples"], ([label_text(v), round(n)] for v, n in pairs))
    edges: dict[str, Any] = dict(getattr(model, "bin_edges_", {}))
    for name, _, rule in recipe.factors if recipe else ():
        if isinstance(rule, Bins):
            edges[name] = pd.to_datetime(rule.edges, unit="s").date if rule.dated else rule.edges
    if edges:
        page.paragraph("Bins are numbered from 0, and lie between these edges.")
        page.facts({name: ", ".join(shown(e, 5) for e in row) for name, row in edges.items()})


def _add_tuning(view: View) -> None:
    tuned = view.saved.model
    if not isinstance(tuned, Tuned):
        return
    results, names = tuned.results_.sort_values("rank"), tuned.param_names_
    view.page.heading("Tuning")
    is_held_out = tuned.criterion == "likelihood"
    goal = "highest held-out log-likelihood" if is_held_out else f"lowest {tuned.criterion.upper()}"
    view.page.paragraph(f"Of {len(results):,} candidates, the one with the {goal} was chosen.")
    if names and np.isfinite(results["score"]).sum() > 1:
        view.page.figure(plot.tuning(tuned), "The candidates; a star marks the best.")
    columns = [n for n in ("rank", *names, "score", "std_error", "df", "status") if n in results]
    best = results[columns].head(MOST_CANDIDATES)
    view.page.table(columns, best.itertuples(index=False), digits=6)


def _add_solver(view: View) -> None:
    model, page = view.model, view.page
    page.heading("The fit")
    if not view.saved.kind.is_forecaster and len(model.history_["gap"]) > 1:
        page.figure(
            plot.convergence(model), "The solver's estimate of its distance from the optimum."
        )
    keywords = [option.keyword for option in view.saved.kind.options]
    keywords += [name for name in ("exog", "zeros") if hasattr(model, name)]
    options = {name: getattr(model, name) for name in keywords if name != "checkpoint"}
    if "coupling" in options:
        options["coupling"] = options["coupling"] or "none"
    page.facts(described({name: _brief(value) for name, value in options.items()}))


def _brief(value: Any) -> Any:
    return f"an array of shape {value.shape}" if getattr(value, "ndim", 0) else value
