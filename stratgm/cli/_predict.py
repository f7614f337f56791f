"""``stratgm predict``: which rows and columns go in, and where the table goes.

What is computed for those rows is the business of the model's `Predictor`.
"""

import shutil
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from stratgm.cli._console import Console, UsageError
from stratgm.cli._data import ArrangedRows, Counts
from stratgm.cli._files import (
    check_outputs,
    expanded,
    has_column,
    named_columns,
    open_input,
    open_second_input,
)
from stratgm.cli._large import open_large
from stratgm.cli._predictions import Outlook, Prediction, Request
from stratgm.cli._roles import Roles
from stratgm.cli._saved import SavedModel
from stratgm.cli._tuning import most_lags
from stratgm.cli._wording import library_call
from stratgm.tables import TableFile, write_tables


def predict(args: Namespace, console: Console) -> None:
    paths = expanded(args.files)
    check_outputs([args.model, *paths, args.future], {"-o": args.output}, ["-o"])
    saved = SavedModel.load(args.model)
    large = open_large(paths, args, saved.needs_all_rows(args))
    file = open_input(paths, args) if large is None else large.head
    roles = saved.roles_in(file, args, console)
    kept, future = named_columns(file, args.keep), _future(saved, roles, args, console)
    present = replace(roles, variables=_observed(saved, file, roles, args, console), targets=[])
    outlook, counts = _outlook(file, roles, args), Counts(file.source)
    columns: list[str] = []
    lead_in = 0 if args.steps else most_lags(saved.kind, saved.estimator)

    def tables() -> Iterator[pd.DataFrame]:
        for batch in [file] if large is None else large.batches([*present.used, *kept]):
            if counts.add(data := saved.read(batch, present, args, console, lead_in)):
                request = Request(saved, data, roles, args.steps, future, outlook)
                with library_call(console, file.source, data.lines.tolist()):
                    prediction = saved.kind.predictor(request)
                table = _with_row_labels(batch, data, roles, kept, prediction)
                columns[:] = table
                yield table
        counts.check()

    def facts() -> dict[str, Any]:
        return {"model": saved.kind.name, **vars(counts), "output": args.output, "columns": columns}

    if args.output is not None:
        write_tables(tables(), args.output)
        console.result(facts())
    elif console.as_json:
        records = [record for table in tables() for record in table.to_dict("records")]
        console.result(facts() | {"predictions": records})
    else:
        with tempfile.TemporaryDirectory() as folder:
            write_tables(tables(), path := Path(folder, "table.csv"))
            if counts.dropped_rows and (console.quiet or large):  # CSV has no place for the count
                console.warn(f"{file.source}: dropped rows: {counts.dropped_rows:,}")
            with path.open(encoding="utf-8-sig") as text:
                shutil.copyfileobj(text, console.out)


def _observed(
    saved: SavedModel, file: TableFile, roles: Roles, args: Namespace, console: Console
) -> list[str]:
    """The variables to read. Some models predict those that are not there."""
    found = [name for name in roles.variables if has_column(file, name)]
    needs = saved.kind.predictor.needs
    if needs == "none":
        return found if found == roles.variables else []
    if needs == "all":
        return roles.variables
    if absent := [name for name in roles.variables if name not in found]:
        console.note(f"{file.source} lacks {', '.join(absent)}, so the model predicts that")
    spelled = {file.resolve(name): name for name in found}
    for value in args.target or ():
        is_one = has_column(file, value) or value in absent
        for name in [value] if is_one else map(str.strip, value.split(",")):
            if name in absent:
                continue
            if file.resolve(name) not in spelled:
                raise UsageError(f"--target {name} is not a variable of {args.model}")
            found = [other for other in found if other != spelled[file.resolve(name)]]
    if not found:
        raise ValueError(
            f"{file.source} has no variable of {args.model} to predict from; they are "
            + ", ".join(roles.variables)
        )
    return found


def _outlook(file: TableFile, roles: Roles, args: Namespace) -> Outlook:
    if args.steps and args.horizon not in (None, args.steps):
        raise UsageError("pass either --horizon, for every line, or --steps, for the last")
    if args.confidence is not None and args.portfolio is None:
        raise UsageError("--confidence needs --portfolio")
    weights = args.portfolio
    if isinstance(weights, dict):
        spelled, held = [file.resolve(name) for name in roles.variables], weights
        weights = np.zeros(len(spelled))
        for name, weight in held.items():
            if file.resolve(name) not in spelled:
                raise UsageError(f"--portfolio: {name} is not a variable of {args.model}")
            weights[spelled.index(file.resolve(name))] += weight
    confidence = 0.99 if args.confidence is None else args.confidence
    return Outlook(args.steps or args.horizon or 1, weights, confidence)


def _future(
    saved: SavedModel, roles: Roles, args: Namespace, console: Console
) -> np.ndarray | None:
    """The inputs of a Granger model at each step of a forecast, shape (steps, m)."""
    if args.future is not None and not args.steps:
        raise UsageError("--future needs --steps")
    if not saved.inputs or not args.steps:
        return None
    names = saved.columns_of(saved.inputs, roles)
    if args.future is None:
        raise UsageError(f"a forecast needs the coming values of {', '.join(names)}; pass --future")
    table = open_second_input(args.future, args, console).select(names, numeric=True)
    console.note(*table.notes)
    if len(table.frame) != args.steps:
        raise ValueError(f"{args.future} has {len(table.frame)} rows for {args.steps} steps")
    return table.frame.to_numpy(float)


def _with_row_labels(
    file: TableFile, data: ArrangedRows, roles: Roles, kept: list[str], prediction: Prediction
) -> pd.DataFrame:
    """Put the line and labels of its row before each prediction, in the file's order."""
    columns = prediction.columns
    rows = np.arange(len(data.frame)) if prediction.rows is None else prediction.rows
    lines = data.lines[rows]
    labels: dict[str, Any] = {name: file.copy_of(name)[lines].array for name in kept}
    for name in [*file.recordings, *roles.series, *([roles.time] if roles.time else [])]:
        labels[name] = data.frame[name].array[rows]
    for factor in roles.recipe.factors if roles.recipe and data.strata is not None else ():
        assert data.strata is not None
        is_bin = factor.name == factor.column and hasattr(factor.rule, "edges")
        name = f"{factor.name}_bin" if is_bin else factor.name
        labels[name] = data.strata[factor.name].array[rows]
    table = {"line": pd.Series(lines, dtype=lines.dtype)}
    for name, values in labels.items():
        while name in table or name in columns:
            name += "_"
        table[name] = values
    frame = pd.DataFrame(table | columns).sort_values("line", kind="stable")
    if lines.dtype == object:  # of several files
        frame["line"] = [place.line for place in frame["line"]]
    return frame
