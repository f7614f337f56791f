"""``stratgm fit``: from a table and flags to a saved model.

Flags, outputs and options are checked before the table is read, so that a slip costs no time. The
model is saved with the roles of its columns, by which the other commands read a new table.
"""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from stratgm import CovarianceForecaster, StratifiedCovariance
from stratgm._memory import require_memory
from stratgm.cli._console import Console, UsageError, plural, shown
from stratgm.cli._data import ONE_STEP, ColumnTypes, arrange, select, with_way_out
from stratgm.cli._derived import choose_indicators
from stratgm.cli._direction import check_forward_as_stored
from stratgm.cli._discovery import check_discovery, difference_table, discovering
from stratgm.cli._files import check_outputs, expanded, named_columns, open_input, open_second_input
from stratgm.cli._graph._expression import GraphExpression
from stratgm.cli._graph._strata import Strata, edge_files
from stratgm.cli._graph._vertices import Vertices
from stratgm.cli._inference import check_inference, inference_tables, write_inference
from stratgm.cli._large import LargeTable, UnseenFile, fit_needs_all_rows, open_large
from stratgm.cli._links import NAMING, link_files, name_links
from stratgm.cli._matrices import matrices_in, refuse_matrices, row_names
from stratgm.cli._models import Kind
from stratgm.cli._origin import digests_of, remembered
from stratgm.cli._results import facts_of, result_table
from stratgm.cli._roles import Roles
from stratgm.cli._saved import SavedModel
from stratgm.cli._suspects import as_long_table, check_orientation, twins_in
from stratgm.cli._tuning import check_factors, keyword_value, most_lags, searched, tuned
from stratgm.cli._wording import library_call
from stratgm.distributed import RayBackend
from stratgm.distributed._choose import as_backend
from stratgm.estimators._contract import Internals
from stratgm.forecasting._contract import ForecasterInternals
from stratgm.penalties import Eigen
from stratgm.storage._model_file import save_with_notes
from stratgm.storage._store import add_notes, store_folder
from stratgm.tables import TableFile, TypedTable, write_table
from stratgm.tables._encoding import decode

RAY_FLAGS = "ray_address", "ray_workers", "store"  # each of which implies that backend
LOADED_CELL_BYTES = 32  # a number, and the copies that reading and fitting make
LEAST_COUNTER = 20  # rising whole numbers, from which a column is no accident


def fit(args: Namespace, console: Console) -> None:
    with ExitStack() as session:
        try:
            _fit(Namespace(**vars(args)), console, session)
        except UnseenFile as error:
            if not _is_on_ray(args):
                raise
            if args.stream:
                raise ValueError(
                    f"on a node of the cluster, {error}. Under --stream every node must see the "
                    "same files under the same paths; --no-stream loads them here"
                ) from error
            console.note(f"on a node of the cluster, {error}, so the table is loaded here")
            _fit(Namespace(**vars(args) | {"stream": False}), console, session)


def _is_on_ray(args: Namespace) -> bool:
    flags = vars(args)
    return flags.get("backend") == "ray" or any(flags.get(name) is not None for name in RAY_FLAGS)


def _fit(args: Namespace, console: Console, session: ExitStack) -> None:
    kind: Kind = args.kind
    flags = vars(args)
    check_discovery(args)
    params = searched(args, kind)
    args.files = expanded(args.files)
    _check_files(args)
    estimator = _estimator(args, console)
    sized = Internals(StratifiedCovariance() if kind.is_forecaster else estimator)

    large = open_large(args.files, args, fit_needs_all_rows(args, estimator))
    if large is None:
        file = open_input(args.files, args, partial(_check_width, args, sized))
    else:
        _check_width(args, sized, len((file := large.head).columns))
    by = named_columns(file, args.by)
    strata = Strata(by, args.graph, file.resolve) if by or args.graph is not None else None
    expression = None if strata is None else strata.expression
    check_factors(params or {}, expression.names if expression else [])
    roles = _roles(args, file, list(map(file.resolve, expression.columns if expression else ())))
    if inputs := named_columns(file, flags.get("exog")):
        estimator.exog = inputs
    roles.max_gap = getattr(estimator, "max_gap", None)
    if large is not None:
        if flags.get("split") == "forward" and not kind.is_series:
            check_forward_as_stored(large.head, roles.variables)
        console.progress(f"reading the {large.n_rows:,} rows of {large.name} in batches")
        listed = expression.listed if expression else []
        binned = [name for name in expression.columns if name not in listed] if expression else []
        with library_call(console, large.name):
            backend = as_backend(estimator.backend)
            session.enter_context(backend._session())  # one for the sample and the fit
            file = large.sample(roles, listed, binned, backend, args.n_jobs)
    try:
        table = _select(args, file, roles, expression, estimator, console)
    except ValueError as error:
        raise _explained(error, args, file, roles, expression) from None
    nodes = [name for name in roles.variables if name not in inputs]
    name_links(estimator, args, file, nodes, console)
    labels = None
    if strata is not None:
        estimator.graph, labels, roles.recipe, _ = strata.fit(
            table, sized, len(roles.variables), console
        )
    if isinstance(flags.get("strength"), dict):
        estimator.strength = _strength(args.strength, expression.names if expression else [])

    model = estimator
    if params is not None:
        model = tuned(estimator, params, args, len(roles.variables), console.verbose)
    if flags.get("discover"):
        model = discovering(estimator, args)
    outputs = args.output, args.table, flags.get("store"), flags.get("differences")
    if not (any(outputs) or inference_tables(args)):
        console.note("nothing will be saved; -o writes the model, and --table its results")
    if flags.get("sample_size") is not None:
        names = row_names(file, roles.variables)
        matrices, sizes = matrices_in(table, labels, roles.variables, names, args.sample_size)
        with library_call(console, file.source):
            model.fit_covariances(matrices, sizes)
        n_rows = round(getattr(model, "best_estimator_", model).counts_.sum())
        _write(
            args, model, roles, {"file": file.source, "rows": n_rows, "dropped_rows": 0}, console
        )
        return

    if large is not None:
        try:
            counts = _fit_in_batches(args, large, table, model, estimator, roles, console)
        except ValueError as error:
            if args.stream or not binned or "belongs to another problem" not in str(error):
                raise
            # A fit that loaded the table took the edges of its bins from all rows.
            require_memory(
                LOADED_CELL_BYTES * large.n_rows * (len(roles.variables) + len(binned)),
                f"loading {large.name}, as the checkpoint is not that of a fit in batches,",
                "Delete the checkpoint to start afresh, or name another file in --checkpoint",
            )
            console.note("the checkpoint is not that of a fit in batches, so the table is loaded")
            _fit(Namespace(**flags | {"stream": False}), console, session)
            return
        _write(args, model, roles, counts, console)
        return

    lead_in = most_lags(kind, estimator, params)
    try:
        is_forward = flags.get("split") == "forward"
        data = arrange(file, table, labels, roles, kind, lead_in, console, is_forward)
    except ValueError as error:
        raise _explained(error, args, file, roles, expression, table) from None
    arguments = data.arguments
    if flags.get("validation") is not None:
        arguments = arguments | _validation(args, roles, estimator, lead_in, console)
    _announce(kind, estimator, len(data.frame), roles, console)
    # With two tables, a row that the library names could be in either.
    lines = data.lines.tolist() if flags.get("validation") is None else []
    steps = {"max_gap": ONE_STEP} if kind.is_series else {}
    with library_call(console, file.source, lines), _options_for_a_while(model, **steps):
        model.fit(data.frame[roles.variables], **arguments)
    origin = remembered(args, digests_of(data, roles.variables)) if kind.is_judged_on_rows else None
    _write(args, model, roles, data.counts(), console, origin)


@contextmanager
def _options_for_a_while(model: BaseEstimator, **options: Any) -> Iterator[None]:
    """Options that suit the rows as they are passed. The saved model has the user's."""
    estimator = getattr(model, "estimator", model)
    before = {name: getattr(estimator, name) for name in options}
    estimator.set_params(**options)
    yield
    for part in (estimator, getattr(model, "best_estimator_", model)):
        part.set_params(**before)


def _fit_in_batches(
    args: Namespace,
    large: LargeTable,
    sample: TypedTable,
    model: BaseEstimator,
    estimator: BaseEstimator,
    roles: Roles,
    console: Console,
) -> dict[str, Any]:
    """Returns how many rows were used."""
    kind = args.kind
    types = ColumnTypes.of(roles, roles.recipe, kind, estimator, args.drop_missing)
    words = [name for name in types.labels if sample.frame[name].dtype.kind == "O"]
    types = replace(types, texts=[*types.texts, *words])
    source, by, arguments = large.for_library(roles, types, kind.has_items, kind.is_series)
    options = {"by": by or None} | ({"missing": "drop"} if types.drop_missing else {})
    _announce(kind, estimator, large.n_rows, roles, console)
    with library_call(console, large.name), _options_for_a_while(model, **options):
        model.fit(source, **arguments)
    best = getattr(model, "best_estimator_", model)
    Internals(best).forget_other_columns()
    dropped = best.n_dropped_
    if dropped:
        console.note(
            f"{large.name}: dropped {dropped:,} of {large.n_rows:,} rows for a missing value"
        )
    return {"file": large.name, "rows": large.n_rows - dropped, "dropped_rows": dropped}


def _announce(
    kind: Kind, estimator: BaseEstimator, n_rows: int, roles: Roles, console: Console
) -> None:
    n_vertices = 0 if estimator.graph is None else len(estimator.graph)
    console.progress(
        f"fitting {kind.name} to {n_rows:,} rows of {len(roles.variables):,} "
        + plural("variable", len(roles.variables))
        + (f" at {n_vertices:,} vertices" if n_vertices > 1 else "")
    )


def _check_width(args: Namespace, estimator: Internals, width: int) -> None:
    """Refuse a table that is too wide for even one vertex, before its cells are read."""
    if args.columns or args.transpose or args.pivot:
        return
    width -= sum(text.count(",") + 1 for text in args.exclude or ())
    require_memory(
        estimator.bytes_needed(1, 0, max(width, 1)),
        f"a {args.kind.name} model of the {width:,} columns of {args.files[0]}",
        "Choose some with --columns, or pass --transpose if the variables are in the rows",
    )


def _select(
    args: Namespace,
    file: TableFile,
    roles: Roles,
    expression: GraphExpression | None,
    estimator: BaseEstimator,
    console: Console,
) -> TypedTable:
    """Read the table, and settle ``roles.variables`` by what it holds."""
    kind = args.kind
    if vars(args).get("sample_size") is not None:
        names = row_names(file, roles.variables)
        roles.variables = [name for name in roles.variables if name != names]
        labels = [*(expression.columns if expression else ()), *([names] if names else [])]
        table = file.select([], numeric=roles.variables, labels=labels, gaps=roles.variables)
        console.note(*table.notes)
        return table
    if not args.columns and not kind.has_label_variables(estimator):
        _leave_out_dates(file, roles, console)
    refuse_matrices(file, roles.variables, kind)
    if not args.columns:
        check_orientation(file, roles.variables, kind, console)
    words = kind.most_words > 0
    table = select(file, roles, expression, kind, estimator, args.drop_missing, console, words)
    if not args.columns:
        _warn_of_counters(table, roles, kind, console)
    if words:
        has_baseline = getattr(estimator, "fit_intercept", True)
        choose_indicators(table, roles, has_baseline, kind.most_words, console)
    return table


def _leave_out_dates(file: TableFile, roles: Roles, console: Console) -> None:
    dated = [name for name in roles.variables if file.holds_dates(name)]
    if dated and len(dated) < len(roles.variables):
        roles.variables = [name for name in roles.variables if name not in dated]
        console.note(f"{file.source}: {shown(dated)} holds dates, so it is not a variable")


def _explained(
    error: ValueError,
    args: Namespace,
    file: TableFile,
    roles: Roles,
    expression: GraphExpression | None,
    table: TypedTable | None = None,
) -> ValueError:
    """An error in reading or ordering the rows, with its likely cause if the table shows one."""
    text, labels = str(error), expression.labels if expression else []
    is_mixed_up = any(sign in text for sign in ("is not a number", " twice", "are not in order"))
    if (
        is_mixed_up
        and not args.kind.has_target
        and (long := as_long_table(file, roles, labels, text))
    ):
        return long
    if table is not None and "the lags need" in text:
        for twins in twins_in(table, [*labels, *roles.series]):
            return ValueError(
                f"{twins}, so a recording is too short for the lags. Spell them alike"
            )
    return with_way_out(error, roles.variables, args.kind, bool(args.columns))


def _check_files(args: Namespace) -> None:
    flags = vars(args)
    if Path(args.output or "").suffix.lower() in (".csv", ".tsv", ".parquet", ".xlsx", ".html"):
        raise UsageError(
            f"-o {args.output}: -o saves the model, as NAME.stratgm. --table writes a table, and "
            "'stratgm report' a page"
        )
    if flags.get("sample_size") is not None:
        for name in ("weight", "returns", "validation", "folds", "split"):
            if flags[name] is not None:
                raise UsageError(f"--{name} needs the samples, so it cannot go with --sample-size")
    if flags.get("threshold", 0) < 0:
        raise UsageError("--threshold must not be negative")
    inputs = [*args.files, flags.get("validation"), flags.get("paths")]
    inputs += [*edge_files(args.graph), *link_files(args)]
    tables = {"--table": args.table, "--search-table": flags.get("search_table")}
    tables["--differences"] = flags.get("differences")
    tables |= inference_tables(args)
    check_inference(args, args.kind)
    others = {"-o": args.output, "--checkpoint": flags.get("checkpoint")}
    check_outputs(inputs, others | tables, tables)
    if flags.get("store"):
        store = Path(args.store).resolve()
        for path in (path for path in args.files if store.is_relative_to(Path(path).resolve())):
            raise UsageError(f"--store {args.store} is inside the input {path}; put it elsewhere")
        store_folder(store)


def _estimator(args: Namespace, console: Console) -> BaseEstimator:
    """With every option that does not depend on the table, checked before that is read."""
    kind, flags = args.kind, vars(args)
    given = [option.keyword for option in kind.options if flags[option.keyword] is not None]
    options = {
        keyword: keyword_value(keyword, flags[keyword])
        for keyword in given
        if keyword not in NAMING
    }
    if args.drop_missing and flags.get("missing") == "error":
        raise UsageError("pass either --drop-missing or --missing error")
    if flags.get("eigenvectors") is not None:
        if flags.get("coupling") not in (None, "laplacian"):
            raise UsageError(f"--eigenvectors is for the laplacian coupling, not {args.coupling}")
        options["coupling"] = Eigen(args.eigenvectors)
    if "paths" in options and ("~" not in args.paths or os.path.isfile(args.paths)):
        options["paths"] = decode(Path(args.paths).read_bytes(), args.paths, args.encoding, [])
    with library_call(console):
        if any(flags.get(name) is not None for name in RAY_FLAGS):
            if args.backend == "local":
                raise UsageError("--ray-address, --ray-workers and --store are for --backend ray")
            options["backend"] = RayBackend(
                args.ray_address, n_workers=args.ray_workers, store=args.store
            )
        elif flags.get("backend"):
            options["backend"] = args.backend
        estimator = kind.estimator_class(verbose=console.verbose, **options)
        try:
            if isinstance(estimator, CovarianceForecaster):
                ForecasterInternals(estimator).check_options()
            else:
                Internals(estimator).check_options()
        except ValueError as error:
            raise UsageError(console.reword(str(error))) from None
    return estimator


def _roles(args: Namespace, file: TableFile, strata: list[str]) -> Roles:
    def named(flag: str) -> list[str]:
        return named_columns(file, vars(args).get(flag))

    def one(flag: str) -> str | None:
        return None if vars(args).get(flag) is None else file.resolve(vars(args)[flag])

    roles = Roles(targets=named("target"), series=named("series"), features=named("features"))
    roles.weight, roles.time = one("weight"), one("time")
    roles.one_series = vars(args).get("one_series", False)
    roles.keep_order = vars(args).get("keep_order", False)
    if vars(args).get("returns") not in (None, "none"):
        roles.returns, roles.inputs = args.returns, named("exog")
    if roles.keep_order and roles.time:
        raise UsageError("pass either --time or --keep-order")
    if roles.series and roles.one_series:
        raise UsageError("pass either --series or --one-series")
    roles.subject = one("subject")
    if roles.subject and args.kind.is_series and not roles.series and not roles.one_series:
        roles.series = [roles.subject]
    if roles.features and strata:
        raise UsageError("regimes come either from --features, or from --by and --graph")
    if len(roles.targets) > 1 and args.kind.has_classes:
        raise UsageError("a classifier has one --target")
    for name in (name for name in roles.targets if name in (*named("columns"), *strata)):
        raise UsageError(f"{name!r} is the target, so it cannot be a variable or a stratum too")
    excluded = set(named("exclude"))
    taken = {*roles.others, *strata}
    candidates = named("columns") or [name for name in file.columns if name not in taken]
    kept = [name for name in candidates if name not in excluded]
    roles.variables = list(dict.fromkeys([*kept, *named("exog")]))
    if not roles.variables:
        advice = "; 'stratgm fit distribution' needs no features" if args.kind.has_target else ""
        raise ValueError(f"{file.source} has no columns left to be the variables{advice}")
    return roles


def _strength(given: dict[str, float], factors: list[str]) -> float | dict[str, float]:
    """The factors' strengths by their exact names, or a number if there is one factor."""
    spelling = {name.casefold(): name for name in factors} | {name: name for name in factors}
    named = {spelling.get(n, spelling.get(n.casefold(), n)): value for n, value in given.items()}
    if not factors:
        raise UsageError("--strength names factors, but there is no --by or --graph")
    if set(named) != set(factors):
        example = ",".join(f"{name}=1" for name in factors)
        raise UsageError(f"--strength must be one number, or name each factor: {example}")
    return named if len(factors) > 1 else named[factors[0]]


def _warn_of_counters(table: TypedTable, roles: Roles, kind: Kind, console: Console) -> None:
    for name in roles.variables:
        values = table.frame[name].to_numpy()
        if values.dtype.kind != "i" or len(values) < LEAST_COUNTER:
            continue
        steps = np.diff(values)
        steps = -steps if steps[0] < 0 else steps
        if (steps > 0).all() or (steps == 1).mean() > 0.9:
            flag = "--time or --exclude" if kind.is_timed else "--exclude"
            console.warn(f"{name!r} is a variable, but seems to count the rows; pass it to {flag}")


def _validation(
    args: Namespace, roles: Roles, estimator: BaseEstimator, lead_in: int, console: Console
) -> dict[str, Any]:
    file = open_second_input(args.validation, args, console)
    table = select(file, roles, roles.recipe, args.kind, estimator, args.drop_missing, console)
    labels = None if roles.recipe is None else roles.recipe.apply(table)
    data = arrange(file, table, labels, roles, args.kind, lead_in, console)
    held_out = {"X": data.frame[roles.variables]} | data.arguments
    return {f"{name}_val": value for name, value in held_out.items()}


def _write(
    args: Namespace,
    model: BaseEstimator,
    roles: Roles,
    counts: dict[str, Any],
    console: Console,
    origin: dict[str, Any] | None = None,
) -> None:
    name = Path(counts["file"]).name
    said = [text.replace(counts["file"], name) for text in console.warnings]
    notes = roles.to_notes() | {"data": counts | {"file": name}, "warnings": said}
    notes |= {"origin": origin} if origin else {}
    saved = SavedModel.of(model, notes, args.output or "the model")
    store = vars(args).get("store")
    if args.output is not None or store is not None:
        _prepare_for_python(model, args.kind, roles)
    if store is not None:
        add_notes(getattr(model, "best_estimator_", model), saved.notes)
    if args.output is not None:
        save_with_notes(model, args.output, saved.notes)
    threshold = vars(args).get("threshold", 0.0)
    if args.table is not None:
        write_table(result_table(saved, threshold), args.table)
    if vars(args).get("search_table") is not None:
        write_table(model.results_, args.search_table)
    if vars(args).get("differences") is not None:
        write_table(difference_table(model), args.differences)
    outputs = {"output": args.output, "table": args.table} | ({"store": store} if store else {})
    console.result(facts_of(saved) | write_inference(saved, args, console) | counts | outputs)


def _prepare_for_python(model: BaseEstimator, kind: Kind, roles: Roles) -> None:
    """Let the loaded model find its columns in a data frame, as one fitted to a frame does."""
    best = getattr(model, "best_estimator_", model)
    for part in (model, best, getattr(model, "estimator", model)):
        part.verbose = None
    factors = roles.recipe.factors if roles.recipe else ()
    if factors and all(isinstance(factor.rule, Vertices) for factor in factors):
        best.by = [factor.column for factor in factors] if len(factors) > 1 else factors[0].column
    elif roles.features:
        best.by = roles.features
    if not kind.is_forecaster:
        named: dict[str, Any] = {"sample_weight": roles.weight, "time": roles.time}
        for key, names in (("y", roles.targets), ("series", roles.series)):
            named[key] = names[0] if len(names) == 1 else None
        if len(roles.series) > 1:
            named["series"] = roles.series
        Internals(best).schema.named_columns = {key: name for key, name in named.items() if name}
