"""``stratgm report``: the frame of the page, and the sections that all models share."""

import warnings
from argparse import Namespace
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from stratgm import graphs, plot
from stratgm._atomic import atomic_path
from stratgm.cli._console import Console, UsageError, described, label_text, plural
from stratgm.cli._files import check_outputs
from stratgm.cli._graph._features import Bins
from stratgm.cli._inference import check_inference, inference_tables, refit_options, write_inference
from stratgm.cli._report._page import Page
from stratgm.cli._report._rows import rows_for
from stratgm.cli._report._view import View
from stratgm.cli._results import facts_of, result_table
from stratgm.cli._saved import SavedModel
from stratgm.cli._wording import library_call, reword
from stratgm.graphs._binning import ranges_of
from stratgm.plot._links import is_discovery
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
    if args.data and args.no_data:
        raise UsageError("pass either --data or --no-data")
    if args.data and not saved.kind.is_judged_on_rows:
        raise UsageError(f"the page of a {saved.kind.name} model has no use for --data")
    if (args.by or args.target) and not args.data:
        raise UsageError("--by and --target name columns of --data")
    check_inference(args, saved.kind, has_page=args.output is not None)
    if args.output is not None:
        html = _render(saved, args, console)
        with atomic_path(args.output) as temporary:
            temporary.write_text(html, encoding="utf-8", errors="xmlcharrefreplace", newline="\n")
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
    _name_bins(saved)
    find_rows = cache(partial(rows_for, saved, args, console))
    if args.data:
        find_rows()  # its errors name columns and lines, and are not the library's
    options = args.threshold, refit_options(args), bool(args.vertex)
    view = View(saved, page, chosen, *options, find_rows)
    console.progress(f"drawing {args.output}")
    # A user's settings could send labels through TeX.
    style: Any = {"text.usetex": False, "text.parse_math": True}
    with warnings.catch_warnings(record=True) as caught, matplotlib.rc_context(style):
        _add_warnings(view)
        with library_call(console):
            for section in saved.kind.report_sections:
                section(view)
        _add_summary(view)
        _add_graph(view)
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


def _name_bins(saved: SavedModel) -> None:
    """The graphs of release 1 do not know what their bins mean."""
    model, recipe = saved.estimator, saved.roles.recipe
    ranges = {name: ranges_of(edges) for name, edges in getattr(model, "bin_edges_", {}).items()}
    for name, _, rule in recipe.factors if recipe else ():
        if isinstance(rule, Bins):
            ranges[name] = ranges_of(np.array(rule.edges), "" if rule.dated else None)
    factors = model.graph_.factors or dict.fromkeys(list(ranges)[:1], model.graph_)
    for name in (name for name in ranges if name in factors and not factors[name]._ranges):
        factors[name] = factors[name]._with_ranges(ranges[name])
        model.graph_ = graphs.product(**factors) if model.graph_.factors else factors[name]


def _add_warnings(view: View) -> None:
    """The command line's notes have the library's warnings too, in its own words."""
    saved = view.saved
    said = [*getattr(saved.model, "notes_", ()), *saved.estimator.warnings_]
    for text in saved.notes.get("warnings", map(reword, said)):
        view.page.warning(f"The fit warned: {text}")
    if not getattr(view.model, "converged_", True):
        view.page.warning("The fit did not converge, so these are not the results of the optimum.")


def _add_summary(view: View) -> None:
    summary = view.saved.kind.summary
    view.page.heading("The model")
    view.page.paragraph(f"{summary[0].upper()}{summary[1:]}.")
    view.page.facts(described(facts_of(view.saved)))


def _add_graph(view: View) -> None:
    model, page = view.model, view.page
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
        page.table([view.axis, "samples"], ([view.name(k), round(n)] for k, n in enumerate(counts)))
    for name, factor in (model.graph_.factors or {view.axis: model.graph_}).items():
        if factor._ranges:
            bins = (f"{number} is {text}" for number, text in enumerate(factor._ranges))
            page.paragraph(f"Tables and --vertex number the bins of {name}: {'; '.join(bins)}.")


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
    if is_discovery(view.saved.model):
        return  # which uses no penalty and no iteration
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
